"""Result tables as LaTeX that needs no package, and fits one column of a two-column paper."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from windfuse_torch.files import write_text
from windfuse_torch.reporting.tables import Table, printable

_ESCAPES = (
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    # After the end of a row, [ and * would be read as its arguments.
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "λ": r"$\lambda$",
        "η": r"$\eta$",
        "–": r"\textendash{}",
    }
)
# What pdfLaTeX sets without a package: ASCII, and Latin letters with the common accents.
_KNOWN = re.compile("[ -~ßæÆøØœŒłŁ]|[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LAST_LATIN = "\u017e"
_NUMBER = re.compile(r"([+-]?\d+(?:\.\d+)?)(?: ± (\d+(?:\.\d+)?))?(?= \(|$)")
# Widths in points, at the 8 pt of \footnotesize in Computer Modern, which is wider than Times.
_COLUMN_WIDTH = 225  # The narrowest of the usual two-column styles.
_GAP = 4
_LETTER_WIDTHS = {r"[ilj.,:()/\[\] ]": 3.3, r"[MWm%@]": 7.8, r"[A-Zw+±&#-]": 6.6, ".": 4.5}
_LONGEST_WORD = 8  # Letters; a longer one may break anywhere.
_MOST_LINES = 52  # Which one page holds.


def escape(text: str) -> str:
    r"""Return a cell as LaTeX. A number is set as mathematics, over its ±.

    >>> print(escape("R&D"), escape("-0.25 ± 0.10 (1 left out)"))
    R\&D $-0.25$\newline ${\pm}0.10$ (1 left out)
    """
    if number := _NUMBER.match(text):
        margin = rf"\newline ${{\pm}}{number[2]}$" if number[2] else ""
        return f"${number[1]}${margin}{escape(text[number.end() :])}"
    return " ".join(map(_word, _spelt(text).split(" ")))


def _spelt(text: str) -> str:
    """Write each letter that pdfLaTeX cannot set by its number, as in U+98CE."""

    def spell(letter: str) -> str:
        known = letter <= _LAST_LATIN and _KNOWN.fullmatch(unicodedata.normalize("NFD", letter))
        return letter if known or letter in _ESCAPES else f"U+{ord(letter):04X}"

    return "".join(map(spell, unicodedata.normalize("NFC", printable(text))))


def _word(word: str) -> str:
    """A long word may break, by choice after punctuation."""
    letters = (_ESCAPES.get(each, each) for each in word)
    if len(word) <= _LONGEST_WORD:
        return "".join(letters)
    breaks = (r"\penalty900{}" if each.isalnum() else r"\allowbreak{}" for each in word[:-1])
    return "".join(map("".join, zip(letters, [*breaks, ""], strict=True)))


def write_latex(
    path: Path, tables: Mapping[str, Table], keys: Collection[str], notes: Sequence[str]
) -> None:
    """Write each table as a `tabular` as wide as the line, or as several if it is too large.

    Args:
        keys: the heads of the columns that name a row, which each part repeats
        notes: for the caption; they stand at the top, as comments
    """
    comments = "".join(f"% {printable(note)}\n" for note in notes)
    blocks = [
        f"% {printable(title)}\n{_tabular(part)}"
        for title, table in tables.items()
        for part in _parts(table, keys)
    ]
    write_text(path, comments + "\n\\bigskip\n".join(blocks))


def _parts(table: Table, keys: Collection[str]) -> Iterator[Table]:
    head = table[0]
    widths = _widths(table)
    repeated = [index for index, name in enumerate(head) if name in keys]
    groups: list[list[int]] = []
    for index in (index for index in range(len(head)) if index not in repeated):
        if groups and sum(widths[each] + _GAP for each in (*groups[-1], index)) <= _COLUMN_WIDTH:
            groups[-1].append(index)
        else:
            groups.append([*repeated, index])
    for group in groups:
        yield from _pages([[row[index] for index in group] for row in table])


def _pages(table: Table) -> Iterator[Table]:
    """Split a table where it would outgrow a page, and repeat its head."""
    head, *body = table
    widths = _widths(table)
    page: Table = []
    used = 0
    for row in body:
        lines = max(map(_lines, row, widths))
        if page and used + lines > _MOST_LINES:
            yield [head, *page]
            page, used = [], 0
        page.append(row)
        used += lines
    yield [head, *page]


def _lines(cell: str, width: float) -> int:
    """Estimate how many lines a cell takes, as if each word began one."""
    words = _spelt(cell).replace("± ", "").split(" ")
    return sum(math.ceil(_width(word) / width) for word in words)


def _width(word: str) -> float:
    kinds = _LETTER_WIDTHS.items()
    return sum(next(points for kind, points in kinds if re.match(kind, each)) for each in word)


def _widths(table: Table) -> list[float]:
    """Return the width of each column's widest piece that cannot break."""

    def pieces(cell: str) -> list[str]:
        words = _spelt(cell).replace("± ", "±").split(" ")
        return [word if _NUMBER.match(word.lstrip("±")) else word[:_LONGEST_WORD] for word in words]

    columns = zip(*table, strict=True)
    return [max(_width(word) for cell in column for word in pieces(cell)) for column in columns]


def _tabular(table: Table) -> str:
    widths = _widths(table)
    room = rf"\dimexpr\linewidth-{_GAP * (len(widths) - 1)}pt\relax"
    shares = (int(1000 * each / sum(widths)) / 1000 for each in widths)
    columns = rf"@{{\hspace{{{_GAP}pt}}}}".join(f"p{{{share}{room}}}" for share in shares)
    head, *body = (
        " & ".join(rf"\raggedright {escape(cell)}" for cell in row) + r" \tabularnewline"
        for row in table
    )
    lines = [
        r"{\footnotesize\noindent",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}\par}",
    ]
    return "\n".join(lines) + "\n"
