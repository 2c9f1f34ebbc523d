"""Write the `learned` method in a form that runs without Python.

onnx    one 16 ms step on spectra, RTF tracking included, as a file
c       a C99 library from samples to samples, with an example, as a folder
ladspa  a plug-in for PipeWire, ffmpeg and sox; it is compiled with $CC and $CFLAGS
web     a page that cleans recordings and the microphone, and its JavaScript module, as a folder
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.export.c_source import export_c
from windfuse_torch.export.ladspa import export_ladspa
from windfuse_torch.export.onnx import export_onnx
from windfuse_torch.export.web import export_web
from windfuse_torch.storage import load_network, refuse_model_as_output

FORMATS: dict[str, tuple[Callable[..., None], str]] = {
    "onnx": (export_onnx, "windfuse.onnx"),
    "c": (export_c, "windfuse_c"),
    "ladspa": (export_ladspa, "windfuse.so"),
    "web": (export_web, "windfuse_web"),
}


def main(arguments: Sequence[str]) -> int:
    parser = Parser("export", __doc__)
    names = ", ".join(name for _, name in FORMATS.values())
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help=f"by format: {names}")
    parser.add_argument("--format", choices=FORMATS, default="onnx", help="default onnx")
    parser.add_argument("--int8", action="store_true", help="8-bit weights, for onnx")
    parser.add_model()
    parser.add_keep()
    parser.add_overwrite()
    args = parser.parse_args(arguments)
    if args.int8 and args.format != "onnx":
        parser.error(f"--int8 is for --format onnx, not {args.format}")
    export, name = FORMATS[args.format]
    output = args.output or Path(name)
    if args.format == "onnx" and output.suffix == ".so":
        parser.error(f"{output} would be an ONNX file; for a plug-in, add --format ladspa")
    refuse_model_as_output(output, args.model)
    export = partial(export_onnx, int8=True) if args.int8 else export
    export(load_network(args.model), output, args.overwrite, args.keep)
    print(f"Wrote {output}")
    return 0
