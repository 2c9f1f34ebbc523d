"""The LADSPA plug-in around the C library."""

from pathlib import Path

from windfuse_torch.export.c_source import library_files
from windfuse_torch.files import atomic_path
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.native import compiler

TARGETS = {"windows": "x86_64-windows-gnu", "macos": "aarch64-macos"}


def export_ladspa(
    network: LearnedFilter,
    path: Path,
    overwrite: bool = False,
    keep: str = "voices",
    int8: bool = False,
    target: str | None = None,
    combiner: Combiner | None = None,
) -> None:
    """Compile the plug-in for one of `TARGETS`, or else for this computer."""
    # Hidden, so that two plug-ins in one host do not share one's network.
    flags = [*compiler.FAST, *compiler.SHARED, "-fvisibility=hidden"]
    if target:
        command = compiler.cross_compiler(TARGETS[target], "--target")
        flags.append("-s")
    else:
        command = compiler.host_compiler()
    flags += compiler.environment_words("CFLAGS")
    with atomic_path(path, overwrite) as partial:
        files = library_files(network, keep, int8, combiner=combiner)
        files |= compiler.fixed_files("ladspa.c")
        partial.write_bytes(compiler.build(files, flags, command))
