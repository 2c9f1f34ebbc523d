"""Finds the flags and config keys of a command line that have no effect, and warns of them."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from windfuse_torch.errors import warn_of_ignored

Job = TypeVar("Job")

# For each command: a sentence, and when it holds. `flags` also has the facts that it was given.
_FLAGS: dict[str, dict[str, Callable[[Namespace], object]]] = {
    "enhance": {
        "--contact-channel does nothing beside --no-contact": lambda flags: (
            _names_sensor(flags) and flags.no_contact
        ),
        "the method acoustic does not use the contact sensor that is named": lambda flags: (
            _names_sensor(flags) and flags.method == "acoustic"
        ),
    },
    "adapt": {
        "--noise-channels has no effect, because neither --wind nor --noise is given": (
            lambda flags: flags.noise_channels and not (flags.wind or flags.noise)
        ),
        "--columns has no effect, because no source is a Parquet shard": lambda flags: (
            flags.columns and not flags.has_shards
        ),
    },
    "export": {
        "--format {format} leaves out these parts of --model: {left_out}": lambda flags: (
            flags.left_out
        ),
    },
    "score": {
        "--transcripts and --language have no effect without --asr {whisper}": lambda flags: (
            (flags.transcripts or flags.language) and not flags.asr
        ),
    },
    "benchmark": {
        "--speech does nothing without the section training": lambda flags: (
            flags.speech and "training" not in flags.only
        ),
        "--audio does nothing in the section training": lambda flags: (
            flags.audio and set(flags.only) == {"training"}
        ),
    },
}


def warn_of_unused_flags(command: str, flags: Namespace, **facts: Any) -> None:
    """Warn of a command's flags that do nothing. `facts` are what it has found out since."""
    known = vars(flags) | facts
    rules = _FLAGS[command].items()
    warn_of_ignored(text.format_map(known) for text, holds in rules if holds(Namespace(**known)))


def _names_sensor(flags: Namespace) -> bool:
    return flags.contact is not None or flags.contact_channel is not None


def unused_keys(
    jobs: Sequence[Job],
    chosen: Callable[[Job], Iterable[str]],
    unused: Callable[[Job, list[str]], Mapping[str, str]],
) -> list[str]:
    """Return a sentence on each key that has no effect in any of the jobs that set it.

    Args:
        chosen: the keys that the user has set for a job
        unused: maps a job and those keys to a sentence on each key that the job ignores
    """
    sentences: dict[str, str] = {}
    used = set()
    for job in jobs:
        keys = list(chosen(job))
        ignored = unused(job, keys)
        for key in keys:
            if key in ignored:
                sentences.setdefault(key, ignored[key])
            else:
                used.add(key)
    return [sentence for key, sentence in sentences.items() if key not in used]
