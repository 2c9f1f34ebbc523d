"""The error and the warning that users are meant to read."""

import importlib
from types import ModuleType


class WindFuseError(ValueError):
    """Bad input or settings. The message is one line and names the cause."""


class WindFuseWarning(UserWarning):
    """The work goes on, but the input was not what the method expects."""


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise WindFuseError(
            f'{purpose} needs {module}: run pip install ".[{extra}]" in the windfuse_torch folder'
        ) from error
