"""Builds the C library, and the LADSPA plug-in around it."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.errors import WindFuseError
from windfuse_torch.export.c_source import fixed_file, library_files, write_files
from windfuse_torch.files import atomic_path
from windfuse_torch.learned.filter import LearnedFilter

FAST = ("-std=c99", "-O3", "-fno-math-errno")  # Clang ignores the pragma in windfuse.c.
SHARED = ("-shared", "-fPIC")


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise WindFuseError(f"cannot read the variable {variable}: {error}") from error


def host_compiler() -> list[str]:
    command = _words("CC") or ["cc"]
    if not shutil.which(command[0]):
        raise WindFuseError(f"no C compiler {command[0]!r}: install GCC or Clang, or set CC")
    return command


def run_tool(command: Sequence[str | Path], folder: Path | None = None) -> str:
    """Return what it prints, or raise the line that says why it failed."""
    if not shutil.which(command[0]):
        raise WindFuseError(f"{command[0]} is not installed")
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
    )
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise WindFuseError(f"{command[0]} failed: {cause}")
    return done.stdout


def build(
    files: dict[str, str], target: Path, flags: Sequence[str], compiler: Sequence[str] = ()
) -> None:
    """Compile and link the .c files among `files`."""
    with TemporaryDirectory() as folder:
        write_files(files, Path(folder))
        sources = [Path(folder, name) for name in files if name.endswith(".c")]
        run_tool([*(compiler or host_compiler()), *flags, *sources, "-lm", "-o", target.absolute()])


def with_main(files: dict[str, str], name: str | None) -> dict[str, str]:
    """Return the library with another of the fixed files, or none, in the example's place."""
    library = {each: text for each, text in files.items() if each != "example.c"}
    return library | ({name: fixed_file(name)} if name else {})


def export_ladspa(
    network: LearnedFilter, path: Path, overwrite: bool = False, keep: str = "voices"
) -> None:
    # Hidden, so that two plug-ins in one host do not share one's network.
    compiler, flags = host_compiler(), [*FAST, *SHARED, "-fvisibility=hidden", *_words("CFLAGS")]
    with atomic_path(path, overwrite) as partial:
        build(with_main(library_files(network, keep), "ladspa.c"), partial, flags, compiler)
