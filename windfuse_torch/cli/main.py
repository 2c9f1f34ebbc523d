"""Picks the command, and turns every expected failure into one line."""

import os
import pkgutil
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from windfuse_torch import __version__
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line

COMMANDS = {
    "enhance": ("enhance:main", "remove wind from a file, two files, a folder or a pipe"),
    "demo": ("demo:main", "run on the built-in synthetic sample"),
    "adapt": ("adapt:main", "fit the network to your device, from calm two-channel speech"),
    "export": ("export:main", "write the streaming step as an ONNX file"),
    "train": ("jobs:train", "train dictionaries (Hydra overrides)"),
    "train-network": ("jobs:train_network", "train the network (Hydra overrides)"),
    "sweep": ("jobs:sweep", "score methods and settings (Hydra overrides)"),
    "report": ("report:main", "rebuild a sweep's table, figures and page from its folder"),
    "benchmark": ("benchmark:main", "measure speed and memory on this machine"),
}
USAGE = "\n".join(
    [
        "usage: windfuse COMMAND [options]    (windfuse COMMAND --help lists them)\n",
        "Removes wind from speech by fusing an acoustic and a contact microphone.\n",
        *(f"  {name:15}{purpose}" for name, (_, purpose) in COMMANDS.items()),
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else USAGE)
        return 0
    if command not in COMMANDS:
        return _fail(f"no command {command!r}; choose from {', '.join(COMMANDS)}", 2)
    if arguments is None and threading.current_thread() is threading.main_thread():
        # Unwind as on Ctrl-C, so that no partial file stays behind.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", WindFuseWarning)
            warnings.showwarning = _show_warning
            return pkgutil.resolve_name(f"{__package__}.{COMMANDS[command][0]}")(rest) or 0
    except BrokenPipeError:
        # The reader has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (WindFuseError, OSError) as error:
        return _fail(one_line(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"windfuse: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"windfuse: {message}", file=sys.stderr)
    return status
