"""Keeps the folders of the user's machine out of the reports and models that people share."""

import glob
import re
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any

_PRIVATE = re.compile(r"/|~[^/\\]*[/\\]|[A-Za-z]:[/\\]|\\\\|(\.[/\\])?\.\.[/\\]")  # Its start.
# A folder's name in a sentence may have spaces, but holds no end of a file's name or of a clause.
_NAME = r"""(?!\s)(?:(?!\.\w+[\s,'")]|[:;]\s|['"][\s,])[^/\\\n])*(?<![\s'"=])"""
_FOLDERS = re.compile(rf"""(?<![^\s=(\[,'"])(?:{_PRIVATE.pattern})(?:{_NAME}[/\\])*(?=\S)""")


def is_private(path: str) -> bool:
    """Whether a path starts outside the working folder, on any system."""
    return bool(_PRIVATE.match(path))


def last_name(path: str) -> str:
    r"""Return a path's last name, with any pattern that follows it.

    >>> last_name("/home/anna/pairs/"), last_name(r"C:\Users\anna\set\**\*.wav")
    ('pairs', 'set/**/*.wav')
    """
    pure = PureWindowsPath(path)  # It takes both separators.
    parts = pure.parts[bool(pure.anchor) :]
    fixed = next((n for n, part in enumerate(parts) if _is_pattern(part)), len(parts))
    first = max(fixed - 1, 0)
    if PureWindowsPath(pure.anchor, *parts[:fixed]) == PureWindowsPath(Path.home()):
        return "/".join(["home", *parts[fixed:]])  # Its name is the user's.
    return "/".join(parts[first:]) or "root"


def _is_pattern(part: str) -> bool:
    """Brackets are as often part of a folder's own name."""
    return glob.has_magic(part.replace("[", ""))


def replace_private(value: Any, shorten: Callable[[str], str]) -> Any:
    """Return a setting with each private path shortened, also within lists and mappings."""
    if isinstance(value, dict):
        return {key: replace_private(each, shorten) for key, each in value.items()}
    if isinstance(value, list):
        return [replace_private(each, shorten) for each in value]
    return shorten(value) if isinstance(value, str) and is_private(value) else value


class ShortPaths:
    """Shortens the paths of one report. Two that end alike are told apart by a number."""

    def __init__(self) -> None:
        self.names: dict[str, dict[str, str]] = {}  # By setting, then by path.
        self.folders: set[str] = set()

    def setting(self, key: str, value: Any) -> Any:
        """Return a setting's value as the report shows it."""
        names = self.names.setdefault(key, {})
        if isinstance(value, str) and not is_private(value):
            names.setdefault(value, value)

        def shorten(path: str) -> str:
            if path not in names:
                name = numbered = self.file(path)
                number = 1
                while numbered in names.values():
                    number += 1
                    numbered = f"{name} ({number})"
                names[path] = numbered
            return names[path]

        return replace_private(value, shorten)

    def file(self, path: str, depth: int = 1) -> str:
        """Return the last `depth` names of a path, and note its folder for `sentence`."""
        name = last_name(path) if depth == 1 else "/".join(PureWindowsPath(path).parts[-depth:])
        self.folders.add(path.rstrip("/\\")[: -len(name)])
        return name

    def sentence(self, text: str) -> str:
        """Return a note or an error without the folders of the paths in it.

        >>> ShortPaths().sentence("/a/my b/c.wav and /d/e: no '/my nets/w.pt' at 1 / 2 dB/s")
        "c.wav and e: no 'w.pt' at 1 / 2 dB/s"
        """
        for folder in sorted(self.folders, key=len, reverse=True):
            if len(folder) > 1 and folder.endswith(("/", "\\")):
                text = re.sub(rf"(?<![\w/.]){re.escape(folder)}", "/", text)
        return _FOLDERS.sub("", text)
