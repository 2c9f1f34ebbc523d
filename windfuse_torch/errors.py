"""The error and the warning that users are meant to read."""

import importlib
import math
import warnings
from collections.abc import Iterable
from operator import attrgetter
from types import ModuleType


class WindFuseError(ValueError):
    """Bad input or settings. The message is one line and names the cause."""


class WindFuseWarning(UserWarning):
    """The work goes on, but the input was not what the method expects."""


class IgnoredSettingWarning(WindFuseWarning):
    """A setting was given that has no effect."""


class ConvergenceWarning(WindFuseWarning):
    """A solver stopped at its cap on the steps, short of the solution."""


def warn_of_ignored(notices: Iterable[str], stacklevel: int = 2) -> None:
    """Tell of each setting that has no effect. `stacklevel` counts from the caller."""
    for notice in notices:
        warnings.warn(notice, IgnoredSettingWarning, stacklevel=stacklevel + 1)


def one_line(error: BaseException) -> str:
    """Return an error's message on one line, or its class's name if it has none."""
    return " ".join(str(error).split()) or type(error).__name__


def check_range(settings: object, names: str, low: float, high: float = math.inf) -> None:
    """Check the fields that `names` lists, such as "seed schedule.steps", unless they are None."""
    for name in names.split():
        value = attrgetter(name)(settings)
        if value is not None and not (isinstance(value, int | float) and low <= value <= high):
            raise WindFuseError(f"{name} must be a number from {low} to {high}, got {value!r}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise WindFuseError(
            f'{purpose} needs {module}: run pip install ".[{extra}]" in the windfuse_torch folder'
        ) from error
