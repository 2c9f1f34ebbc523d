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


# The keys that sweeps have gained, each at the value that a job without it ran with.
NEUTRAL_SWEEP_SETTINGS: dict[str, Any] = {
    "keep": "voices",
    "background": None,
    "background_snr": None,
    "talker": None,
    "talker_snr": None,
    "clipping": 0.0,
    "mos": True,
    "examples": 3,
    "asr": None,
    "transcripts": None,
    "language": None,
    "microphones": None,
    "noise_channels": None,
    "coherence": 0.0,
    "frame": None,
    "live": False,
    "max_attenuation": None,
    "use_contact": True,
    "contact": None,
    "noise_contact": None,
    "background_contact": None,
    "columns": None,
    "noise_columns": None,
    "recordings": None,
    "scene": None,
    "mixtures": "position",
    "save": False,
    "baseline": None,
    "objective": None,
    "workers": None,
    "speaker": None,
    "metrics": None,
}
