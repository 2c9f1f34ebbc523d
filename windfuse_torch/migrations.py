"""Conversions of what earlier releases stored, on plain dictionaries."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

Value = TypeVar("Value")
_NAME = "(speech|wind|contact_noise)"
# The keys of weights up to release 0.4.0, and today's.
_RENAMED = {
    # SparseCoder
    r"atoms\.raw": r"atoms.dictionary",
    r"atoms\.norms": r"atoms.constraints.dictionary.norms",
    # DictionaryFusion
    rf"atoms\.{_NAME}\.raw": r"atoms.\1",
    rf"atoms\.{_NAME}\.norms": r"atoms.constraints.\1.norms",
    "reweighting": "atoms.pricing",
    # The checkpoints of joint training
    rf"atoms\.{_NAME}\.direction": r"fusion.atoms.\1",
    rf"atoms\.{_NAME}\.(scale|envelope)": r"fusion.atoms.constraints.\1.\2",
    "log_lam": "fusion.sparsity.raw",
    "eta_odds": "fusion.balance.raw",
    "pricing": "fusion.atoms.pricing",
}


def _todays_key(key: str) -> str:
    for earlier, today in _RENAMED.items():
        if found := re.fullmatch(earlier, key):
            return found.expand(today)
    return key


def renamed(weights: Mapping[str, Value]) -> dict[str, Value]:
    """Return a module's weights under today's keys."""
    return {_todays_key(key): value for key, value in weights.items()}


def rename_on_loading(_: object, weights: dict[str, Any], prefix: str, *__: Any) -> None:
    """The same in place, as a hook for a module's `load_state_dict`."""
    for key in [key for key in weights if key.startswith(prefix)]:
        weights[prefix + _todays_key(key.removeprefix(prefix))] = weights.pop(key)
