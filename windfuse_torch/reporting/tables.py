"""Result tables, for spreadsheets and for the terminal."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from windfuse_torch.files import write_text

Table = list[list[str]]  # The first row is the head.
# Control characters, those that reorder text, and the stand-ins for bytes that are not UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    r"""Spell out what a file name may hold but a screen cannot show.

    >>> print(printable("caf\udce9\n.wav"))
    caf\xe9\n.wav
    """

    def spelt(found: re.Match[str]) -> str:
        return ascii(found[0])[1:-1].replace(r"\udc", r"\x")

    return _UNPRINTABLE.sub(spelt, text)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under the union of their keys, with a byte-order mark for spreadsheets."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, "\ufeff" + text.getvalue())


def without_column(table: Table, head: str) -> Table:
    """Return a table without the column under that head, if it has one."""
    return [
        [cell for name, cell in zip(table[0], row, strict=True) if name != head] for row in table
    ]


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as text, in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
