"""Which setting each row of a sweep's table is compared with."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.sweep.settings import MIXTURE_KEYS

Config = Mapping[str, Any]
_PRINTED_PRECISION = 1e-3  # Tables print four digits, and users copy a number from there.


def baseline_conditions(baseline: str, configs: Sequence[Config]) -> dict[str, Any]:
    """Return the keys and values that a baseline names, or refuse one that no job has.

    >>> jobs = [{"method": "mvdr", "eta": 0.4}, {"method": "fusion", "eta": 0.2}]
    >>> baseline_conditions("mvdr", jobs), baseline_conditions("eta=0.20,method=fusion", jobs)
    ({'method': 'mvdr'}, {'eta': 0.2, 'method': 'fusion'})
    """
    parts = [part.partition("=")[::2] for part in baseline.split(",")]
    if not all(value for _, value in parts):  # A bare value, of the first key that has it.
        keys = dict.fromkeys(key for config in configs for key in config)
        varied = [key for key in keys if len({repr(each.get(key)) for each in configs}) > 1]
        choices = [[(key, baseline)] for key in ("method", *varied)]
    else:
        choices = [parts]
    for exact in (True, False):
        for choice in choices:
            for config in configs:
                if all(key in config and _spells(text, config[key], exact) for key, text in choice):
                    return {key: config[key] for key, _ in choice}
    methods = ", ".join(dict.fromkeys(str(config.get("method")) for config in configs))
    raise WindFuseError(
        f"no job has the baseline {baseline}; name one of {methods}, or a setting as in lambda=0.1"
    )


def _spells(text: str, value: Any, exact: bool) -> bool:
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            return math.isclose(float(text), value, rel_tol=0 if exact else _PRINTED_PRECISION)
        except ValueError:
            return False
    return text == value or (not isinstance(value, str) and text.lower() == json.dumps(value))


def mixture_of(config: Config) -> dict[str, Any]:
    """Return the settings that decide an utterance's noisy sound and its reference."""
    mixture = {key: config.get(key) for key in MIXTURE_KEYS}
    return mixture | {"keep": config.get("keep") == "background"}


def find_baseline(config: Config, conditions: Config, configs: Sequence[Config]) -> int | None:
    """Return the index in `configs` of the baseline for `config`, if exactly one fits.

    It meets the `conditions`, and has the same mixtures unless they say otherwise. Of several,
    it is the one with most other settings in common.
    """
    mixture = {key: value for key, value in mixture_of(config).items() if key not in conditions}
    in_common = {
        index: sum(other.get(key) == value for key, value in config.items())
        for index, other in enumerate(configs)
        if all(other.get(key) == value for key, value in conditions.items())
        and mixture.items() <= mixture_of(other).items()
    }
    most = max(in_common.values(), default=0)
    closest = [index for index, count in in_common.items() if count == most]
    return closest[0] if len(closest) == 1 else None
