"""Reads a user's transcript file: a line for each recording, with its name and its text."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from windfuse_torch.data.corpus import Entry
from windfuse_torch.errors import WindFuseError
from windfuse_torch.files import read_text

_Line = tuple[int, str, list[str]]  # Its number, the name in its first cell, and the other cells.
_Row = tuple[int, list[str]]  # A line's number, and all its cells.
_QUOTED = r'"((?:[^"]|"")*)"'  # A cell as spreadsheets quote it, with its own quotes doubled.


def texts_by_name(file: str | Path | None, corpus: Sequence[Entry]) -> dict[str, str]:
    """Return the text of each utterance of a corpus, from a file or else from the corpus itself."""
    if file is None:
        return {entry.name: entry.text for entry in corpus if entry.text}
    places = {entry.name: Path(str(entry)) for entry in corpus}
    texts = read_transcripts(Path(file).expanduser(), list(places.values()))
    return {name: texts[place] for name, place in places.items()}


def read_transcripts(file: Path, recordings: Sequence[Path]) -> dict[Path, str]:
    """Return each recording's text, from lines of a name and a text. Other lines are passed over.

    The separator is the one that makes most lines begin with a recording's name.
    """
    named: dict[str, set[Path]] = {}
    for path in recordings:
        for name in _names(path):
            named.setdefault(name, set()).add(path)
    texts: dict[Path, str] = {}
    content = read_text(file)
    readings = (_numbered_lines(rows) for rows in _readings(content))
    lines = max(([line for line in each if line[1] in named] for each in readings), key=len)
    for number, name, cells in lines:
        path, *others = sorted(named[name])
        place = f"{file}: line {number}"
        if others:
            raise WindFuseError(f"{place}: {name} fits {path} and {others[0]}; add its folder")
        if len(cells) > 1:
            raise WindFuseError(
                f"{place} has more than a name and a text; put one tab between them"
            )
        if cells and texts.setdefault(path, cells[0]) != cells[0]:
            raise WindFuseError(f"{place} gives {path} a second text")
    for path in recordings:
        if path not in texts:
            raise WindFuseError(
                f"{file}: has no text for {path}; a line is a name, a tab and a text"
            )
    return texts


def _spelling(name: str) -> str:
    name = name.strip(' \t"\u00a0\ufeff').replace("\\", "/").removeprefix("./")
    return unicodedata.normalize("NFC", name)


def _names(path: Path) -> list[str]:
    """Return all names by which a line may mean `path`: with or without folders and suffix."""
    forms = [
        each.parts for whole in (path, path.resolve()) for each in (whole, whole.with_suffix(""))
    ]
    return [_spelling(str(Path(*parts[start:]))) for parts in forms for start in range(len(parts))]


def _readings(content: str) -> Iterator[Iterable[_Row]]:
    """Yield the file's rows for each way in which it may have been written, likeliest first."""
    lines = list(enumerate(content.split("\n"), 1))
    for separator in "\t|":
        yield _quoted_rows(content, separator)
        # Texts with unbalanced quotes, as in LJSpeech, can look like one cell of several lines.
        yield ((number, next(_quoted_rows(line, separator))[1]) for number, line in lines)
    for separator in ";,":
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            yield [(reader.line_num, cells) for cells in reader]
    yield ((number, [_unquoted(cell) for cell in line.split(None, 1)]) for number, line in lines)


def _quoted_rows(content: str, separator: str) -> Iterator[_Row]:
    """Split into cells. Quotes count only around a whole cell; `csv` would drop others too."""
    stops = re.escape(separator) + "\n"
    cell_and_end = rf"(?P<cell> *{_QUOTED} *|[^{stops}]*)(?P<end>[{stops}]|\Z)"
    cells = []
    number = 1
    for found in re.finditer(cell_and_end, content):
        cells.append(_unquoted(found["cell"]))
        if found["end"] != separator:
            yield number, cells
            cells = []
        number += found[0].count("\n")


def _unquoted(cell: str) -> str:
    found = re.fullmatch(_QUOTED, cell.strip())
    return found[1].replace('""', '"') if found else cell


def _numbered_lines(rows: Iterable[_Row]) -> list[_Line]:
    return [
        (number, _spelling(cells[0]), [cell.strip() for cell in cells[1:] if cell.strip()])
        for number, cells in rows
        if len(cells) > 1
    ]
