"""The LADSPA plug-in around the C library."""

from pathlib import Path

from windfuse_torch.export.c_source import library_files
from windfuse_torch.files import atomic_path
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.native.compiler import (
    FAST,
    SHARED,
    build,
    environment_words,
    fixed_files,
    host_compiler,
)


def export_ladspa(
    network: LearnedFilter, path: Path, overwrite: bool = False, keep: str = "voices"
) -> None:
    # Hidden, so that two plug-ins in one host do not share one's network.
    compiler, flags = (
        host_compiler(),
        [*FAST, *SHARED, "-fvisibility=hidden", *environment_words("CFLAGS")],
    )
    with atomic_path(path, overwrite) as partial:
        partial.write_bytes(
            build(library_files(network, keep) | fixed_files("ladspa.c"), flags, compiler)
        )
