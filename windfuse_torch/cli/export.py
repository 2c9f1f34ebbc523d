"""Write one 16 ms step of the `learned` method, RTF tracking included, as an ONNX file."""

from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.export.onnx import export_onnx
from windfuse_torch.storage import load_network, refuse_model_as_output


def main(arguments: Sequence[str]) -> int:
    parser = Parser("export", __doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("windfuse.onnx"), metavar="FILE")
    parser.add_model()
    parser.add_keep()
    parser.add_overwrite()
    args = parser.parse_args(arguments)
    refuse_model_as_output(args.output, args.model)
    export_onnx(load_network(args.model), args.output, args.overwrite, args.keep)
    print(f"Wrote {args.output}")
    return 0
