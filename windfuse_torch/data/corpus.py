"""The recordings of a corpus, listed by name and read one at a time.

A corpus is stored in one of three layouts: multichannel files, a folder for each sensor, or
Parquet shards with a column for each sensor. `find_corpus` lists any of them as entries that
hold no sound, so memory does not grow with the corpus.
"""

import glob
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile, zip_longest
from os import PathLike
from pathlib import Path

import numpy as np

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import BLOCK, AudioFile, in_blocks, resampled
from windfuse_torch.data.parquet import Cell, find_shards, list_rows
from windfuse_torch.errors import WindFuseError, WindFuseWarning

_MOST_NAMED = 20  # Files in one message.
_HARMLESS_CUT_SECONDS = 0.1  # Two sensors' files often differ by a codec's frame or so.


@dataclass(frozen=True)
class Entry:
    """One recording of a corpus. It can be pickled, and `str` gives its place for messages.

    Attributes:
        name: unique in its corpus, and fit to be a relative path, such as "anna/0002"
        parts: one multichannel file, or a file or a Parquet cell for each sensor
        speaker: who speaks, if the corpus says
        text: what is said, if the corpus says
    """

    name: str
    parts: tuple[Path | Cell, ...]
    speaker: str | None = None
    text: str | None = None

    def __str__(self) -> str:
        first = self.parts[0]
        return str(first if isinstance(first, Path) else first.shard / self.name)

    @property
    def files(self) -> list[Path]:
        """The files on disk that hold it, the acoustic one first."""
        paths = (part if isinstance(part, Path) else part.shard for part in self.parts)
        return list(dict.fromkeys(paths))

    def open(self) -> AudioFile:
        """Return its sound.

        With several parts, channel n is the first channel of part n. Any further channels of
        the parts follow, in the parts' order.
        """
        sounds = list(map(self._open, self.parts))
        return sounds[0] if len(sounds) == 1 else _side_by_side(sounds)

    def rate(self, channel: int = 0) -> int:
        """Return the sample rate at which a channel is stored. `open` may raise it to another's."""
        return self._open(self.parts[channel if channel < len(self.parts) else 0]).rate

    def _open(self, part: Path | Cell) -> AudioFile:
        return open_audio(part) if isinstance(part, Path) else part.open(Path(str(self)))


def find_corpus(
    source: Source, contact: Source | None = None, columns: Sequence[str] | None = None
) -> list[Entry]:
    """List a corpus, without reading its sound.

    A file's name is its path under the folder or the glob's fixed part, without the suffix. A
    file that is given by itself or in a list is named by its stem.

    Args:
        source: audio as `find_audio` takes it, or Parquet shards as files, folders or globs
        contact: the contact sensor's files, which are paired with those of `source` by name.
            A warning names the files that have no partner.
        columns: the audio columns of the shards: acoustic, contact, and any further ones.
            Audio files ignore it, so one value can serve several sources.
    """
    entries: list[Entry] = []
    for each in _each_source(source):
        shards = find_shards(Path(each).expanduser(), preferred=bool(columns))
        if shards and contact is not None:
            raise WindFuseError(f"{each}: in Parquet, name the contact sensor in columns instead")
        if not shards:
            entries += _files(each)
        for shard in shards:
            entries += [Entry(*row) for row in list_rows(shard, columns)]
    if not entries:
        raise WindFuseError(f"{source}: these shards have no rows")
    entries = _with_unique_names(entries)
    return entries if contact is None else _paired(entries, find_corpus(contact), source, contact)


def searched_folders(source: Source) -> list[Path]:
    """Return the folders in which a new file, however deep, may become part of `source`."""
    paths = [Path(each).expanduser() for each in _each_source(source)]
    return [path for path in paths if path.is_dir()] + [
        _fixed_part(path) for path in paths if not path.exists() and "**" in path.parts
    ]


def name_some(entries: Sequence[object]) -> str:
    """Return the first few of `entries` for a message, and how many more there are."""
    named = ", ".join(map(str, entries[:_MOST_NAMED]))
    more = len(entries) - _MOST_NAMED
    return f"{named} and {more} more" if more > 0 else named


def _each_source(source: Source) -> list[str | PathLike[str]]:
    if isinstance(source, str | PathLike):
        return [source]
    if not source:
        raise WindFuseError("the list of audio files is empty")
    return [each for part in source for each in _each_source(part)]


def _files(source: str | PathLike[str]) -> list[Entry]:
    given = Path(source).expanduser()
    paths = find_audio(source)
    if given.is_dir():
        names = [path.relative_to(given) for path in paths]
    elif given.exists():
        names = [Path(path.name) for path in paths]
    else:
        names = [Path(*path.parts[len(_fixed_part(given).parts) :]) for path in paths]
    return [
        Entry(_spelling(name.with_suffix("").parts), (path,))
        for name, path in zip(names, paths, strict=True)
    ]


def _fixed_part(pattern: Path) -> Path:
    return Path(*takewhile(lambda part: not glob.has_magic(part), pattern.parts))


def _spelling(parts: Sequence[str]) -> str:
    """Join a path's parts, the same on every system: macOS stores accents as separate marks."""
    return unicodedata.normalize("NFC", "/".join(part for part in parts if part != ".."))


def _with_unique_names(entries: list[Entry]) -> list[Entry]:
    """Tell equal names apart by the folders above them, and failing that by a number."""
    places = defaultdict(list)
    for index, entry in enumerate(entries):
        places[entry.name].append(index)
    names = [entry.name for entry in entries]
    for name, indices in places.items():
        if len(indices) > 1:
            whole = [Path(str(entries[index])).absolute().parent.parts[1:] for index in indices]
            above = [folders[: len(folders) - name.count("/")] for folders in whole]
            depth = 0
            while len({folders[::-1][:depth] for folders in above}) < len(set(above)):
                depth += 1
            for index, folders in zip(indices, above, strict=True):
                names[index] = _spelling([*folders[::-1][:depth][::-1], name])
    unique = []
    taken = set(names)
    seen: Counter[str] = Counter()
    for entry, name in zip(entries, names, strict=True):
        numbered = name
        seen[name] += 1
        while seen[name] > 1 and (numbered := f"{name}_{seen[name]}") in taken:
            seen[name] += 1
        taken.add(numbered)
        unique.append(replace(entry, name=numbered))
    return unique


def match_names(first: Sequence[Entry], second: Sequence[Entry]) -> dict[str, Entry]:
    """Return the entry of `second` for each name in `first` that has one.

    If no name is in both, the words that mark one side are ignored, as in ac_01 and bc_01, or
    in 01 and 01_enhanced.
    """
    by_name = {entry.name: entry for entry in second}
    if found := {each.name: by_name[each.name] for each in first if each.name in by_name}:
        return found
    own, other = _words_in_all(first), _words_in_all(second)
    keys = {entry.name: _words(entry.name, own - other) for entry in first}
    by_key = {_words(entry.name, other - own): entry for entry in second}
    if len(by_key) < len(second) or len(set(keys.values())) < len(first):
        return {}  # Two files would claim one partner.
    return {name: by_key[key] for name, key in keys.items() if key and key in by_key}


def _words(name: str, without: frozenset[str] = frozenset()) -> tuple[str, ...]:
    """Split a name into runs of letters and runs of digits."""
    return tuple(word for word in re.findall(r"\d+|[^\W\d_]+", name) if word not in without)


def _words_in_all(entries: Sequence[Entry]) -> frozenset[str]:
    shared = frozenset.intersection(*(frozenset(_words(entry.name)) for entry in entries))
    return frozenset(word for word in shared if not word.isdigit())


def _paired(
    acoustic: list[Entry], sensor: list[Entry], source: Source, contact: Source
) -> list[Entry]:
    partners = match_names(acoustic, sensor)
    if (str(acoustic[0]), str(sensor[0])) == (str(source), str(contact)):  # Two single files.
        partners = {acoustic[0].name: sensor[0]}
    if not partners:
        raise WindFuseError(
            f"no file of {source} has the name of one in {contact}; "
            f"the first of each are {acoustic[0]} and {sensor[0]}"
        )
    used = {entry.name for entry in partners.values()}
    unpaired = [entry for entry in acoustic if entry.name not in partners]
    unpaired += [entry for entry in sensor if entry.name not in used]
    if unpaired:
        notice = f"left out, since the other sensor has no file of that name: {name_some(unpaired)}"
        warnings.warn(notice, WindFuseWarning, stacklevel=3)
    pairs = [
        Entry(entry.name, entry.parts + partners[entry.name].parts)
        for entry in acoustic
        if entry.name in partners
    ]
    for pair in pairs:
        if pair.parts[0] == pair.parts[1]:
            raise WindFuseError(f"{pair} is given as both the acoustic and the contact recording")
    return pairs


def _side_by_side(sounds: Sequence[AudioFile]) -> AudioFile:
    """Join sounds as the channels of one, at the highest of their rates and the shortest length."""
    place = sounds[0].path
    rate = max(sound.rate for sound in sounds)

    def blocks_of(sound: AudioFile) -> Iterator[np.ndarray]:
        blocks = resampled(sound.blocks(), sound.rate, rate)
        return in_blocks((block.numpy() for block in blocks), BLOCK)

    def decode() -> Iterator[np.ndarray]:
        samples_cut = 0
        for blocks in zip_longest(*map(blocks_of, sounds), fillvalue=np.zeros((1, 0))):
            lengths = [block.shape[-1] for block in blocks]
            samples_cut += max(lengths) - min(lengths)
            if shortest := min(lengths):
                rows = [block[:1] for block in blocks] + [block[1:] for block in blocks]
                yield np.concatenate([row[:, :shortest] for row in rows])
        if samples_cut > _HARMLESS_CUT_SECONDS * rate:
            notice = f"{place}: its sensors differ in length, so {samples_cut / rate:.1f} s are cut"
            warnings.warn(notice, WindFuseWarning, stacklevel=2)

    channels = sum(sound.channels for sound in sounds)
    frames = min(sound.frames * rate // sound.rate for sound in sounds)
    return AudioFile(place, rate, channels, decode, sounds[0].format, sounds[0].subtype, frames)
