"""Rebuild results.csv, the table, the figures and report.html from the jobs in a sweep's folder."""

from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.evaluation.report import build_report


def main(arguments: Sequence[str]) -> int:
    parser = Parser("report", __doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    return build_report(parser.parse_args(arguments).folder).show()
