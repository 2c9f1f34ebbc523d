"""A static site: the C library as WebAssembly, a JavaScript module around it, and a page."""

import json
import re
from pathlib import Path

import numpy as np

from windfuse_torch.export.c_source import library_files, write_files
from windfuse_torch.files import check_writable
from windfuse_torch.learned.combiner import Combiner
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.native.c_step import StepWriter, table_values
from windfuse_torch.native.compiler import FAST, build, cross_compiler, fixed_files

SITE = Path(__file__).parent / "web_site"
_MODULE = "windfuse.wasm"
_BACKGROUND_MODULE = "windfuse-background.wasm"
_CALLS = "create_with process_with latency keep_wearer set_max_attenuation".split()
_EXPORTS = ["malloc", "keeps_background", *(f"windfuse_{call}" for call in _CALLS)]
_FLAGS = [*FAST, "-msimd128", "-mexec-model=reactor", "-s"]
_FLAGS += [f"-Wl,--export={name}" for name in _EXPORTS]
_KEEP_LINE = re.compile(rb"(?<=export const KEEP = )\[.*\]")
_FEWEST_PACKED = 5000  # Smaller tables add little to the download.
_ZERO_LEVEL = 1 << 11  # The middle of 12 bits.


class _PackingWriter(StepWriter):
    """Quantises large tables to 12 bits, as c/packed.h reads them.

    With 8 bits the sound strays, and with 16 the module exceeds 2 MB.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tables.append(fixed_files("packed.h")["packed.h"])

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        kind, flat = table_values(values.ravel())
        signed = kind == "float" and flat.min() < 0  # The others pool powers, over many decades.
        if name or not signed or len(flat) < _FEWEST_PACKED or len(flat) % 2:
            return super().table(values, name)
        step = np.abs(flat).max() / (_ZERO_LEVEL - 1) or 1.0
        pairs = np.rint(flat / step).astype(int).reshape(-1, 2) + _ZERO_LEVEL
        high, low = np.divmod(pairs, 16)
        packed = np.column_stack([high, low @ [16, 1]]).astype(np.uint8).tobytes()
        name = f"table_{len(self.tables)}"
        text = packed.hex(" ").replace(" ", "\\x")
        self.tables.append(f'PACKED({name}, {len(flat)}, {step:.9e}f, "\\x{text}")')
        return name


def _keep_choices(network: LearnedFilter, keep: str) -> list[str]:
    """Return the values of `keep` between which a network can switch, with the given one first."""
    if keep == "background":
        return [keep]
    return [keep, *(each for each in network.network.keeps if each not in (keep, "background"))]


def export_web(
    network: LearnedFilter,
    folder: Path,
    overwrite: bool = False,
    keep: str = "voices",
    combiner: Combiner | None = None,
    background: LearnedFilter | None = None,
) -> None:
    """Write the site into a folder.

    Args:
        keep: the default of the module and the page
        combiner: of further microphones; by default the shipped one
        background: a second network, which browsers fetch once "background" is chosen
    """
    compiler = cross_compiler("wasm32-wasi", "--format web")
    modules = {_MODULE: (network, keep)}
    choices = _keep_choices(network, keep)
    if background is not None:
        modules[_BACKGROUND_MODULE] = background, "background"
        choices.append("background")
    site = {path.name: path.read_bytes() for path in SITE.glob("[!._]*")}
    site["windfuse.js"] = _KEEP_LINE.sub(json.dumps(choices).encode(), site["windfuse.js"])
    for name in [*site, *modules]:  # Before the wait for the compiler.
        check_writable(folder / name, overwrite)
    for name, (its_network, its_keep) in modules.items():
        files = library_files(its_network, its_keep, writer=_PackingWriter(), combiner=combiner)
        # So that `new Stream(bytes, ...)` can refuse the bytes of the wrong network.
        files["query.c"] = f"int keeps_background(void) {{ return {its_keep == 'background':d}; }}"
        site[name] = build(files, _FLAGS, compiler)
    write_files(site, folder, overwrite)
