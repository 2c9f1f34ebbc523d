"""Measure speed and memory on this machine. All sections take 15 to 35 minutes on two cores.

Peers and PyLops are included where they are installed; see docs/performance.md.
"""

from collections.abc import Sequence
from pathlib import Path

import torch

from windfuse_torch import __version__
from windfuse_torch.benchmark import compiled, end_to_end, gradients, solving, training
from windfuse_torch.benchmark.timing import Setup
from windfuse_torch.cli.options import Parser, threads
from windfuse_torch.cli.unused import warn_of_unused_flags
from windfuse_torch.devices import resolve_device
from windfuse_torch.reporting.tables import format_table

SECTIONS = {
    "fusion": solving.against_printed,
    "solvers": solving.time_to_one_percent,
    "gradients": gradients.against_plain_fista,
    "implicit": gradients.implicit_against_unrolled,
    "loop": solving.product_share,
    "offline": end_to_end.offline,
    "stream": end_to_end.streamed,
    "c": compiled.against_peers,
    "training": training.training,
    "scaling": end_to_end.scaling,
}


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse benchmark`, and return its exit status."""
    parser = Parser("benchmark", __doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--audio", type=Path, help="a noisy two-channel file; default synthetic")
    parser.add_argument("--speech", help="clean speech to train on; default synthetic")
    parser.add_argument("--threads", type=threads, default=torch.get_num_threads())
    parser.add_argument("--quick", action="store_true", help="tiny problems, to see that it runs")
    parser.add_device()
    args = parser.parse_args(arguments)
    setup = Setup(resolve_device(args.device), args.threads, args.audio, args.speech, args.quick)
    warn_of_unused_flags("benchmark", args)
    torch.set_num_threads(setup.threads)
    print(
        f"windfuse {__version__}, torch {torch.__version__}, {setup.device}, {args.threads} threads"
    )
    if setup.quick:
        print("These problems are tiny, and their figures mean little.")
    with torch.no_grad():
        for name in args.only:
            print(f"\n[{name}]\n{format_table(SECTIONS[name](setup))}", flush=True)
    return 0
