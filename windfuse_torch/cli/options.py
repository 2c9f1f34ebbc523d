"""Argument parsing that the commands share."""

import argparse
import os
import warnings
from typing import NoReturn

from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.learned.network import KEEP
from windfuse_torch.methods import METHODS
from windfuse_torch.storage import NAMED


class Parser(argparse.ArgumentParser):
    """The parser of one command: its errors take one line, and it can add the shared flags."""

    def __init__(self, command: str, description: str | None, epilog: str | None = None) -> None:
        super().__init__(
            f"windfuse {command}",
            description=description,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a flag is added.
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")

    def add_device(self) -> None:
        self.add_argument(
            "--device",
            default="auto",
            metavar="DEV",
            help="auto (the default), cpu, cuda or cuda:N",
        )

    def add_method(self) -> None:
        self.add_argument(
            "--method",
            choices=METHODS,
            metavar="NAME",
            help=f"{', '.join(METHODS)}; default learned",
        )

    def add_model(self) -> None:
        self.add_argument(
            "--model",
            action="append",
            metavar="PATH",
            help=f"a model or combiner file, a folder of them, or a shipped model: "
            f"{', '.join(NAMED)}; repeatable, and the default model fills in the rest",
        )

    def add_keep(self) -> None:
        self.add_argument(
            "--keep",
            choices=KEEP,
            help="voices (the default) keeps anyone's speech; wearer also removes other people; "
            "background removes wind alone, and keeps every other sound",
        )

    def add_overwrite(self) -> None:
        self.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def positive(text: str) -> int:
    """Parse a flag's value as a whole number from 1 up."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, got {text!r}")
    return int(text)


def threads(text: str) -> int:
    """Parse a number of threads, and cap it at the machine's processors."""
    most = os.cpu_count() or 1
    if positive(text) > most:
        notice = f"--threads is capped at {most}, the processors that this machine has"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)
    return min(int(text), most)
