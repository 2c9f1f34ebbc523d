"""Builds the C library, and the LADSPA plug-in around it."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from windfuse_torch.compiler import FAST, SHARED, environment_words, host_compiler, run_tool
from windfuse_torch.export.c_source import fixed_file, library_files, write_files
from windfuse_torch.files import atomic_path
from windfuse_torch.learned.filter import LearnedFilter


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
    compiler, flags = (
        host_compiler(),
        [*FAST, *SHARED, "-fvisibility=hidden", *environment_words("CFLAGS")],
    )
    with atomic_path(path, overwrite) as partial:
        build(with_main(library_files(network, keep), "ladspa.c"), partial, flags, compiler)
