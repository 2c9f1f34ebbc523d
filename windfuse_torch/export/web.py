"""A static site: the C library as WebAssembly, a JavaScript module around it, and a page."""

from pathlib import Path

import numpy as np

from windfuse_torch.export.c_source import library_files, write_files
from windfuse_torch.files import check_writable
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.native.c_step import StepWriter, table_values
from windfuse_torch.native.compiler import FAST, build, cross_compiler, fixed_files

_SITE = Path(__file__).parent / "web_site"
_MODULE = "windfuse.wasm"
_CALLS = "create_with process_with latency keep_wearer set_max_attenuation".split()
_FLAGS = [*FAST, "-msimd128", "-mexec-model=reactor", "-s", "-Wl,--export=malloc"]
_FLAGS += [f"-Wl,--export=windfuse_{call}" for call in _CALLS]
_FEWEST_PACKED = 5000  # Smaller tables add little to the download.


class _PackingWriter(StepWriter):
    """Stores large tables with 12 bits a value. With 8 the sound strays; 16 exceed 2 MB."""

    def table(self, values: np.ndarray, name: str | None = None) -> str:
        kind, flat = table_values(values.ravel())
        signed = kind == "float" and flat.min() < 0  # The others pool powers, over many decades.
        if name or not signed or len(flat) < _FEWEST_PACKED or len(flat) % 2:
            return super().table(values, name)
        step = np.abs(flat).max() / 2047 or 1.0
        high, low = np.divmod(np.rint(flat / step).astype(int).reshape(-1, 2) + 2048, 16)
        packed = np.column_stack([high, low @ [16, 1]]).astype(np.uint8).tobytes()
        name, text = f"table_{len(self.tables)}", packed.hex(" ").replace(" ", "\\x")
        self.tables.append(f'PACKED({name}, {len(flat)}, {step:.9e}f, "\\x{text}")')
        return name


def export_web(
    network: LearnedFilter, folder: Path, overwrite: bool = False, keep: str = "voices"
) -> None:
    compiler, writer = cross_compiler("wasm32-wasi", "--format web"), _PackingWriter()
    site = {path.name: path.read_bytes() for path in _SITE.glob("[!.]*")}
    writer.tables.append(fixed_files("packed.h")["packed.h"])
    for name in [*site, _MODULE]:  # Before the wait for the compiler.
        check_writable(folder / name, overwrite)
    module = build(library_files(network, keep, writer=writer), _FLAGS, compiler)
    write_files(site | {_MODULE: module}, folder, overwrite)
