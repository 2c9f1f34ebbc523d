"""Fetch the test recordings that scripts/recordings.tsv lists. See docs/recordings.md.

python scripts/fetch_recordings.py recordings --only pairs outdoors
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.fetching import (
    GITHUB,
    Recording,
    fetch,
    read_manifest,
    write_transcripts,
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Fetch what is missing, and return the exit status. One failure costs no other file."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("folder", type=Path, help="where the recordings go")
    add("--only", nargs="+", default=["."], metavar="SET", help="such as pairs or wind/test")
    add("--manifest", type=Path, default=Path(__file__).with_name("recordings.tsv"))
    add("--server", default=GITHUB, metavar="URL", help="a mirror with REPOSITORY/COMMIT/PATH")
    options = parser.parse_args(arguments)
    listed = read_manifest(options.manifest)
    wanted: dict[str, Recording] = {}
    for name in options.only:
        found = [each for each in listed if Path(each.file).is_relative_to(name)]
        if not found:
            sets = ", ".join(dict.fromkeys(Path(each.file).parent.as_posix() for each in listed))
            raise WindFuseError(f"no set {name}; choose from {sets}")
        wanted |= {each.file: each for each in found}

    failed = 0
    for recording in wanted.values():
        try:
            exact = fetch(recording, options.folder, options.server)
            print(f"{recording.file}: {'identical to' if exact else 'within 1 dB of'} ours")
        except WindFuseError as error:
            failed += 1
            print(f"{recording.file}: {error}", file=sys.stderr)
    write_transcripts(list(wanted.values()), options.folder)
    print(f"{len(wanted) - failed} of {len(wanted)} recordings are in {options.folder}")
    return int(bool(failed))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except WindFuseError as error:
        sys.exit(str(error))
