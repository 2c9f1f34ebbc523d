"""Measure the tables of docs/results.md on a folder of recordings, and print them as Markdown."""

import argparse
import sys
from pathlib import Path

from windfuse_torch.benchmark.quality.catalogue import TABLES, measure
from windfuse_torch.benchmark.quality.material import Material
from windfuse_torch.errors import WindFuseError, one_line

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="laid out as docs/results.md says")
    parser.add_argument(
        "--only",
        action="extend",
        nargs="+",
        choices=TABLES,
        metavar="TABLE",
        help=f"some of {', '.join(TABLES)}",
    )
    for name in ("default", "small", "background"):
        parser.add_argument(f"--{name}", metavar="MODEL", help=f"score this as the {name} network")
    parser.add_argument("--asr", default=Material.recogniser, help="a Whisper; default %(default)s")
    args = parser.parse_args()
    material = Material(args.folder, args.default, args.small, args.background, args.asr)
    try:
        for table in measure(material, args.only or list(TABLES)):
            print(table, flush=True)
    except (WindFuseError, OSError) as error:
        sys.exit(f"{parser.prog}: {one_line(error)}")
