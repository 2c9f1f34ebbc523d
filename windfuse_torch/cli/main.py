"""Picks the command, and turns every expected failure into one line."""

import io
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
    "enhance": ("enhance:main", "remove wind and noise from a file, a video, a folder or a pipe"),
    "demo": ("demo:main", "run on the built-in synthetic sample"),
    "adapt": ("adapt:main", "fit the network to your device, from calm two-channel speech"),
    "export": ("export:main", "write the network as ONNX, a C library or a LADSPA plug-in"),
    "train": ("train:train", "train dictionaries (Hydra overrides)"),
    "train-network": ("train:train_network", "train the network (Hydra overrides)"),
    "train-combiner": ("train:train_combiner", "train the microphones' combiner (Hydra overrides)"),
    "train-roles": ("train:train_roles", "train the channel classifier (Hydra overrides)"),
    "sweep": ("sweep:main", "score our methods or your own on mixtures (Hydra overrides)"),
    "score": ("score:main", "score folders of finished audio against clean speech"),
    "report": ("report:main", "rebuild a sweep's tables, figures and page from its folder"),
    "benchmark": ("benchmark:main", "measure speed and memory on this machine"),
}
USAGE = "\n".join(
    [
        "usage: windfuse COMMAND [options]    (windfuse COMMAND --help lists them)\n",
        "Removes wind and noise from speech by fusing an acoustic and a contact microphone.\n",
        *(f"  {name:16}{purpose}" for name, (_, purpose) in COMMANDS.items()),
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
            output.reconfigure(errors="backslashreplace")
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else USAGE)
        return 0
    if command not in COMMANDS:
        return _fail(f"no command {command!r}; choose from {', '.join(COMMANDS)}", 2)
    if arguments is None and threading.current_thread() is threading.main_thread():
        # Unwind as on Ctrl-C, so that no partial file stays behind.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # Windows has no SIGHUP, and under nohup it stays ignored.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            signal.signal(signal.SIGHUP, _on_hangup)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", WindFuseWarning)
            warnings.showwarning = _show_warning
            return _run(command, rest)
    except BrokenPipeError:
        # The reader has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (WindFuseError, OSError) as error:
        return _fail(one_line(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _run(command: str, arguments: Sequence[str]) -> int:
    # Imported here, so that --help needs no torch.
    from windfuse_torch.cli.memory import reuse_freed_memory
    from windfuse_torch.devices import explained_out_of_memory

    reuse_freed_memory()
    with explained_out_of_memory():
        return pkgutil.resolve_name(f"{__package__}.{COMMANDS[command][0]}")(arguments) or 0


def _on_hangup(*_: object) -> None:
    """End as on SIGTERM. A closing terminal may signal twice, which must not stop the cleanup."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.raise_signal(signal.SIGTERM)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"windfuse: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"windfuse: {message}", file=sys.stderr)
    return status
