"""Finding, importing and calling what the user names as module:name."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

from windfuse_torch.errors import WindFuseError, one_line


class PluginError(RuntimeError):
    """The user's code raised an exception, whose traceback belongs in the job's log."""


def check_findable(kind: str, target: str) -> None:
    """Only look for a method's or a metric's module: importing it may need its job's machine."""
    module, _, name = target.partition(":")
    if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise WindFuseError(
            f"your own {kind} must be written as my_package.module:function, got {target!r}"
        )
    package = module.partition(".")[0]
    in_working_folder = Path(package).is_dir() or Path(f"{package}.py").is_file()
    if not in_working_folder and not importlib.util.find_spec(package):
        raise WindFuseError(
            f"{kind} {target}: {package} is neither installed nor in the working folder"
        )


def load(target: str) -> Any:
    """Import and return module:name."""
    module, _, name = target.partition(":")
    with users_code(f"{target} on loading"):
        return attrgetter(name)(importlib.import_module(module))


def source_file(target: str) -> dict[str, Path]:
    """Return the file of module:name under the module's name, if it has one."""
    module = target.partition(":")[0]
    with users_code(f"{target} on loading"):
        source = getattr(importlib.import_module(module), "__file__", None) or ""
    return {module: Path(source)} if os.path.isfile(source) else {}


@contextmanager
def users_code(place: str) -> Iterator[None]:
    """Let the block import from the working folder, and name `place` in whatever it raises."""
    folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        yield
    except (Exception, SystemExit) as error:
        raise PluginError(f"{place}: {type(error).__name__}: {one_line(error)}") from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
