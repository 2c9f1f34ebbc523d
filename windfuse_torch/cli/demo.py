"""Enhance built-in synthetic speech in simulated wind. Needs no data and no network."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.devices import resolve_device
from windfuse_torch.evaluation.demo import FILES, run_demo
from windfuse_torch.model import WindFuse


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse demo`, and return its exit status."""
    parser = Parser("demo", __doc__, "With --keep wearer, a second talker joins in.")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="default: a new folder, windfuse_demo"
    )
    parser.add_method()
    parser.add_model()
    parser.add_keep()
    parser.add_device()
    parser.add_overwrite()
    args = parser.parse_args(arguments)
    defaults = (Path("windfuse_demo" + (f"_{n}" if n > 1 else "")) for n in count(1))
    folder = args.output or next(each for each in defaults if args.overwrite or not each.exists())
    model = WindFuse.from_pretrained(args.model, args.method, keep=args.keep)
    device = resolve_device(args.device)
    print(run_demo(model, device, folder, args.overwrite, talker=args.keep == "wearer"))
    print(f"Wrote {', '.join(FILES)} to {folder}")
    return 0
