"""From a command line as users type it to one that Hydra's grammar accepts."""

import os
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from windfuse_torch.cli.configs import literal

# The settings whose values are paths or names, and so need none of Hydra's quotes.
PATH_KEYS = {
    "asr",
    "background",
    "background_contact",
    "contact",
    "contact_noise",
    "data",
    "download_to",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "init",
    "leak",
    "model",
    "network",
    "noise",
    "noise_contact",
    "output",
    "pairs",
    "recordings",
    "responses",
    "rooms",
    "speech",
    "talker",
    "teacher",
    "transcripts",
    "validation",
    "validation_contact",
    "wind",
    "wind_contact",
}
_CONFIG_PATH_FLAGS = ("-cp", "--config-path")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Put the overrides first, since Hydra wants them together, and spell paths as it needs."""
    overrides = []
    flags = []
    for previous, word in zip(["", *arguments], arguments, strict=False):
        key, equals, value = word.partition("=")
        # Hydra would look for a relative config path beside the launcher's source.
        if previous in _CONFIG_PATH_FLAGS:
            flags.append(os.path.abspath(word))
        elif key in _CONFIG_PATH_FLAGS and equals:
            flags.append(f"{key}={Path(value).resolve()}")
        elif word.startswith("-") or not (equals or word.startswith("~")):
            flags.append(word)
        elif key.lstrip("+") in PATH_KEYS and equals:
            overrides.append(f"{key}={_quoted_paths(value)}")
        elif _is_bare_text(key.lstrip("+"), value):
            overrides.append(f"{key}={quoted(value)}")
        elif key.lstrip("+") == "metrics" and value not in ("", "null") and value[0] != "[":
            overrides.append(f"{key}=[{value}]")  # Without brackets, each would be a job.
        else:
            overrides.append(word)
    return overrides + flags


def quoted(text: str) -> str:
    """Return `text` as a string of Hydra's override grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def _is_bare_text(key: str, value: str) -> bool:
    """Whether it is a baseline's settings or a regular expression, without Hydra's quotes."""
    is_text = "=" in value if key == "baseline" else key == "speaker" and value not in ("", "null")
    return is_text and value[0] not in "'\""


def _quoted_paths(value: str) -> str:
    """Quote a path, or each of several, since Hydra's grammar rejects many ordinary names."""
    if value in ("", "null"):
        return value
    if os.path.exists(os.path.expanduser(value)):
        return quoted(literal(value))
    is_list = value[0] + value[-1] == "[]"
    parts = (value[1:-1] if is_list else value).split(",")
    if is_list or len(parts) > 1:
        if not all(each == "null" or os.path.exists(os.path.expanduser(each)) for each in parts):
            return value
        return ("[{}]" if is_list else "{}").format(",".join(map(_quoted_paths, parts)))
    # A glob or a new folder, in which `${snr}` still stands for that setting.
    return value if value[0] in "'\"" else quoted(literal(value, r"\$\{(?![A-Za-z_.].*\})"))
