"""Rebuild the CSV files, tables, figures and report.html from the jobs in a sweep's folder."""

from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.evaluation.report.building import build_report

SPEAKER_HELP = r"finds the speaker in a file's name, for the intervals; such as '(p\d+)_'"


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse report`, and return its exit status."""
    parser = Parser("report", __doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--baseline",
        metavar="SETTING",
        help="what the others are compared with: a method, or settings such as lambda=0.1",
    )
    parser.add_argument("--speaker", metavar="REGEX", help=SPEAKER_HELP)
    options = parser.parse_args(arguments)
    return build_report(options.folder, options.baseline, options.speaker).show()
