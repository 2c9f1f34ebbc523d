"""Result tables as LaTeX that needs no package."""

import re
from collections.abc import Mapping
from pathlib import Path

from windfuse_torch.files import write_text
from windfuse_torch.reporting.tables import Table, printable

_ESCAPES = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    # After the \\ that ends a row, [ and * would be read as its arguments.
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
    }
)
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?( ± \d+\.\d+)?(?= \(|$)")


def escape(text: str) -> str:
    r"""Return a cell as LaTeX. A number is set as mathematics, for its sign.

    >>> print(escape("my_nets:R&D"), escape("-0.25 ± 0.10 (1 failed)"))
    my\_nets:R\&D $-0.25 \pm 0.10$ (1 failed)
    """
    if number := _NUMBER.match(text):
        return "$" + number[0].replace("±", r"\pm") + "$" + escape(text[number.end() :])
    return printable(text).translate(_ESCAPES)


def write_latex(path: Path, tables: Mapping[str, Table]) -> None:
    """Write a `tabular` for each table, under its title as a comment."""
    blocks = []
    for title, table in tables.items():
        head, *body = (" & ".join(map(escape, row)) + r" \\" for row in table)
        lines = [
            f"% {printable(title)}: means over utterances, with their 95 % confidence intervals",
            rf"\begin{{tabular}}{{{'l' * len(table[0])}}}",
            r"\hline",
            head,
            r"\hline",
            *body,
            r"\hline",
            r"\end{tabular}",
        ]
        blocks.append("\n".join(lines) + "\n")
    write_text(path, "\n\\bigskip\n".join(blocks))
