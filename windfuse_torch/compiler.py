"""Finding and running the C compiler."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.errors import WindFuseError

SOURCES = Path(__file__).parent / "c"
FAST = ("-std=c99", "-O3", "-fno-math-errno")  # Clang ignores the pragma in windfuse.c.
SHARED = ("-shared", "-fPIC")


def environment_words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise WindFuseError(f"cannot read the variable {variable}: {error}") from error


def host_compiler() -> list[str]:
    command = environment_words("CC") or ["cc"]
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
