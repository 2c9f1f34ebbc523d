"""Who speaks in each clip. One speaker's clips are no independent samples."""

import re
from collections.abc import Sequence

from windfuse_torch.data.corpus import Entry
from windfuse_torch.errors import WindFuseError


def corpus_speakers(corpus: Sequence[Entry]) -> dict[str, dict[str, str]]:
    """Return the columns `speaker` and `speaker_origin` by name, if the corpus tells them all.

    Parquet has a column for it. Of files, it is the topmost folder that they do not all share.
    """
    speakers = [entry.speaker or "" for entry in corpus]
    origin = "the corpus"
    if not all(speakers):
        levels = zip(*(entry.name.split("/")[:-1] for entry in corpus), strict=False)
        speakers = next((list(level) for level in levels if len(set(level)) > 1), [])
        origin = "the folders"
    pairs = zip(corpus, speakers, strict=False)
    return {entry.name: {"speaker": who, "speaker_origin": origin} for entry, who in pairs}


def named_speaker(pattern: str, name: str) -> str:
    r"""Return what a regular expression's groups find in a name, or without groups all of it.

    >>> named_speaker(r"(p\d+)_", "test/p232_001")
    'p232'
    """
    try:
        found = re.search(pattern, name)
    except re.error as error:
        raise WindFuseError(f"speaker {pattern} is no regular expression: {error}") from error
    speaker = found and ("_".join(filter(None, found.groups())) or found[0])
    if not speaker:
        raise WindFuseError(f"speaker {pattern} finds nothing in the name {name}")
    return speaker
