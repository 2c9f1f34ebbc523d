"""Pairs a system's files with the clean ones, by names as other tools write them."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from windfuse_torch.data.corpus import Entry, match_names
from windfuse_torch.errors import WindFuseError

_Words = tuple[str, ...]
_MARKS_OF_CLEAN = {"clean", "ref", "reference", "target"}


def pair_outputs(clean: Sequence[Entry], outputs: Sequence[Entry]) -> dict[str, Entry]:
    """Return the output for each clean name that has one, and refuse a name that is in doubt.

    An output that `match_names` leaves over belongs to the clean file whose name it contains.
    """
    paired = match_names(clean, outputs)
    exact = {name for name, output in paired.items() if output.name == name}
    by_words = defaultdict(list)
    for entry in clean:
        words = _words(entry)
        by_words[tuple(w for w in words if w not in _MARKS_OF_CLEAN) or words].append(entry)
    used = set(paired.values())
    rivals = {}
    for output in (each for each in outputs if each not in used):
        fits = _contained(output, by_words)
        if len(fits) > 1:
            raise WindFuseError(f"{output} is ambiguous: it fits both {fits[0]} and {fits[1]}")
        if fits and paired.setdefault(fits[0].name, output) != output:
            rivals[fits[0].name] = output
    # A stray copy beside exact names is no rival. A tool that wrote beside its input is.
    if rivals and not (rivals.keys() <= exact and 2 * len(rivals) < len(exact)):
        name, rival = next(iter(rivals.items()))
        raise WindFuseError(
            f"{name} is ambiguous: both {paired[name]} and {rival} fit it; "
            "pick one system's files with a glob"
        )
    return paired


def _words(entry: Entry) -> _Words:
    """Split a name without its folders at all but letters and digits."""
    return tuple(re.findall(r"[^\W_]+", entry.name.rpartition("/")[2]))


def _contained(output: Entry, by_words: Mapping[_Words, list[Entry]]) -> list[Entry]:
    """Return the clean files whose words stand in the output's, unless within a longer name's."""
    words = _words(output)
    fits: list[Entry] = []
    reached = 0
    for start in range(len(words)):
        for end in range(len(words), max(start, reached), -1):
            if found := [e for e in by_words.get(words[start:end], []) if _near(e, output)]:
                fits += found
                reached = end
                break
    return list(dict.fromkeys(fits))


def _near(clean: Entry, output: Entry) -> bool:
    """Whether their folders agree, as far as both have any: some tools write all into one."""
    folders = (reversed(each.name.split("/")[:-1]) for each in (clean, output))
    return all(ours == theirs for ours, theirs in zip(*folders, strict=False))
