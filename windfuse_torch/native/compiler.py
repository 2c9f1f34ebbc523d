"""Finding and running the C compiler."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.errors import WindFuseError, import_extra

SOURCES = Path(__file__).parent / "c"
FAST = ("-std=c99", "-O3", "-fno-math-errno")  # Clang ignores the pragma in windfuse.c.
SHARED = ("-shared", "-fPIC")


def fixed_files(*names: str) -> dict[str, str]:
    """Return the text of these files of c/, by name."""
    return {name: (SOURCES / name).read_text(encoding="utf-8") for name in names}


def environment_words(variable: str) -> list[str]:
    """Split an environment variable, such as CFLAGS, into words as a shell would."""
    text = os.environ.get(variable, "")
    try:
        # On Windows a backslash is part of a path, and escapes nothing.
        return shlex.split(text.replace("\\", "\\\\") if sys.platform == "win32" else text)
    except ValueError as error:
        raise WindFuseError(f"cannot read the variable {variable}: {error}") from error


def host_compiler() -> list[str]:
    """Return the command that compiles for this computer: $CC, or else cc."""
    command = environment_words("CC") or ["cc"]
    if not shutil.which(command[0]):
        raise WindFuseError(f"no C compiler {command[0]!r}: install GCC or Clang, or set CC")
    return command


def cross_compiler(target: str, purpose: str) -> list[str]:
    """Return the command that compiles for one of Zig's targets, such as wasm32-wasi."""
    import_extra("ziglang", "web", purpose)
    return [sys.executable, "-m", "ziglang", "cc", f"--target={target}"]


def build(files: Mapping[str, str], flags: Sequence[str], compiler: Sequence[str] = ()) -> bytes:
    """Compile and link the .c files among `files`, by default with the host's compiler."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, text in files.items():
            Path(folder, name).write_bytes(text.encode())
        sources = [Path(folder, name) for name in files if name.endswith(".c")]
        built = Path(folder, "built.out")
        run_tool([*(compiler or host_compiler()), *flags, *sources, "-lm", "-o", built])
        return built.read_bytes()


def run_tool(command: Sequence[str | Path], folder: Path | None = None) -> str:
    """Run a program and return what it prints, or raise the line that says why it failed."""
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
