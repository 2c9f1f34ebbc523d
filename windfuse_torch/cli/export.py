"""Write the `learned` method in a form that runs without Python.

onnx    one 16 ms step on spectra, RTF tracking included, as a file
c       a C99 library from samples to samples, with an example, as a folder
ladspa  a plug-in for PipeWire, ffmpeg and sox; it is compiled with $CC and $CFLAGS
web     a page that cleans recordings and the microphone, and its JavaScript module, as a folder

With --keep background, each holds the network that removes the wind alone. Without --model, a web
export offers that one too.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.cli.unused import warn_of_unused_flags
from windfuse_torch.export.c_source import export_c
from windfuse_torch.export.ladspa import TARGETS, export_ladspa
from windfuse_torch.export.onnx import export_onnx
from windfuse_torch.export.web import export_web
from windfuse_torch.storage import (
    default_keep,
    load_combiner,
    load_network,
    read_sources,
    refuse_model_as_output,
)

FORMATS: dict[str, tuple[Callable[..., None], str]] = {
    "onnx": (export_onnx, "windfuse.onnx"),
    "c": (export_c, "windfuse_c"),
    "ladspa": (export_ladspa, "windfuse.so"),
    "web": (export_web, "windfuse_web"),
}
_FORMATS_BY_FLAG = {"int8": ("onnx", "c", "ladspa"), "prefix": ("c",), "target": ("ladspa",)}


def _parser() -> Parser:
    parser = Parser("export", __doc__)
    names = ", ".join(name for _, name in FORMATS.values())
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help=f"by format: {names}")
    parser.add_argument("--format", choices=FORMATS, default="onnx", help="default onnx")
    parser.add_argument(
        "--int8", action="store_const", const=True, help="8-bit weights; not for web"
    )
    parser.add_argument("--prefix", metavar="NAME", help="for c: NAME_create and so on")
    parser.add_argument("--target", choices=TARGETS, help="for ladspa: build for that system")
    parser.add_model()
    parser.add_keep()
    parser.add_overwrite()
    return parser


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse export`, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(arguments)
    options = {flag: vars(args)[flag] for flag in _FORMATS_BY_FLAG if vars(args)[flag] is not None}
    for flag in options:
        if args.format not in (formats := _FORMATS_BY_FLAG[flag]):
            parser.error(f"--{flag} is for --format {' or '.join(formats)}, not {args.format}")
    export, name = FORMATS[args.format]
    output = args.output or Path("windfuse.dll" if args.target == "windows" else name)
    if args.format == "onnx" and output.suffix in (".so", ".dll"):
        parser.error(f"{output} would be an ONNX file; for a plug-in, add --format ladspa")
    refuse_model_as_output(output, args.model)
    network = load_network(args.model, args.keep)
    keep = args.keep or default_keep(network)
    given = read_sources(args.model)
    exported = ["network"] if args.format == "onnx" else ["network", "combiner"]
    left_out = ", ".join(part for part in given if part not in exported)
    warn_of_unused_flags("export", args, left_out=left_out)
    if "combiner" in exported:
        options["combiner"] = load_combiner(args.model)
    if args.format == "web" and "network" not in given and keep != "background":
        options["background"] = load_network(None, "background")
    export(network, output, args.overwrite, keep, **options)
    print(f"Wrote {output}")
    return 0
