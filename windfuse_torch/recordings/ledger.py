"""Remembers which output was made from which input, so that a job can be resumed.

A name says nothing of that: recorders reuse names, and several inputs can ask for one output's.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from windfuse_torch.native.cache import private_folder

_NAME = ".windfuse-done"


def _digest(files: Sequence[Path]) -> bytes:
    """Return one hash of the files' contents, in hexadecimal."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest().encode()


class Ledger:
    """Lines of two hashes: of a job's inputs, and of its output. They hold no names.

    A folder job writes them into its `output`, so that they move with it. Single files go to the
    user's cache, and leave nothing beside the recording. Both places are read.
    """

    def __init__(self, output: Path, is_folder: bool) -> None:
        cache = private_folder()
        own = (output if is_folder else output.parent) / _NAME
        shared = cache and cache / _NAME
        self._path = own if is_folder else shared or own
        self._places = [own, *filter(None, [shared])]
        self._outputs: dict[bytes, set[bytes]] | None = None

    def add(self, inputs: Sequence[Path], output: Path) -> None:
        """Note a finished output. If that fails, the job is only done again."""
        with suppress(OSError), self._path.open("ab") as file:
            file.write(b"%b %b\n" % (_digest(inputs), _digest([output])))

    def find(self, inputs: Sequence[Path], outputs: Sequence[Path]) -> Path | None:
        """Return the one of these existing `outputs` that was made from the `inputs`."""
        with suppress(OSError):  # An input that cannot be read is for its job to report.
            if outputs and (made := self._read().get(_digest(inputs))):
                return next((path for path in outputs if _digest([path]) in made), None)
        return None

    def _read(self) -> dict[bytes, set[bytes]]:
        if self._outputs is None:
            self._outputs = {}
            for place in filter(Path.is_file, self._places):
                for line in place.read_bytes().splitlines():
                    inputs, _, output = line.partition(b" ")
                    self._outputs.setdefault(inputs, set()).add(output)
        return self._outputs
