"""Conversions of what earlier releases stored, on plain dictionaries.

The numbers and tables here describe files that exist, so they do not follow today's code.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

Weights = Mapping[str, Tensor]
Conversion = Callable[[Weights, Weights], Weights]  # From the stored ones and the module's own.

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
# The inputs and the outputs of a network in each band, in format 1 and from format 2 on.
_FIRST_FEATURES = 16
_FIRST_GAINS = 12
_FEATURES = 24  # The last one asks for the wearer alone.

# The keys that trainings have gained, each at the value that one without it ran with, if not null.
_NEUTRAL_TRAINING_SETTINGS = {
    "exclude": [],
    "frame": 512,
    "init_share": 0,
    "keep": "voices",
    "loss.pauses": 0,
    "loss.recogniser": 0,
    "loss.residual": 0,
    "network.backward": 0,
    "network.lookahead": 1,
    "schedule.echo": 1,
    "schedule.pricing_rate": 0,
    "wide_atoms": 0,
}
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
# The keys that a job's method ignored. From format 3 on, a job lists its own.
_SOLVER_KEYS = ["lambda", "eta", "solver", "steps", "rtf_updates", "precision"]
_IGNORED_BY_METHOD = {
    "learned": _SOLVER_KEYS,
    "mvdr": _SOLVER_KEYS,
    "color": _SOLVER_KEYS,
    "acoustic": ["eta"],
    "contact": ["eta"],
}
_IGNORED_BY_USERS_CODE = [*_SOLVER_KEYS, "frame", "model", "live", "max_attenuation", "batch"]


def on_loading(conversion: Conversion) -> Callable[..., None]:
    """Return a pre-hook for a module's `load_state_dict`, which applies the conversion."""
    return partial(_convert_in_place, conversion)


def _convert_in_place(
    conversion: Conversion, module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    keys = [key for key in state if key.startswith(prefix)]
    stored = {key.removeprefix(prefix): state.pop(key) for key in keys}
    converted = conversion(stored, module.state_dict())
    state.update({prefix + key: value for key, value in converted.items()})


def layer_weights(stored: Weights, _own: Weights | None = None) -> Weights:
    """Return the weights of a layer, or of joint training, under today's keys."""
    return {_todays_key(key): value for key, value in stored.items()}


def _todays_key(key: str) -> str:
    for earlier, today in _RENAMED.items():
        if found := re.fullmatch(earlier, key):
            return found.expand(today)
    return key


def joint_weights(stored: Weights, own: Weights) -> Weights:
    """A checkpoint of joint training may lack the levels and the reweighting, or hold zeros."""
    pricing = "fusion.atoms.pricing"
    filled = {key: own[key] for key in ("fusion.levels", pricing) if key in own}
    weights = filled | dict(layer_weights(stored))
    if pricing not in own:
        weights.pop(pricing, None)
    return weights


def network_weights(stored: Weights, own: Weights) -> Weights:
    """Return a network's weights with all that later formats added, and the same output."""
    weights = dict(stored)
    has_ends = {"encode_fine.weight", "decode_fine.weight", "decode_fine.bias"} <= weights.keys()
    if has_ends and len(weights["decode_fine.bias"]) == _FIRST_GAINS:
        weights |= _added_in_format_2(stored, own)
    if "position" in weights and "keep_flags" not in weights:
        weights["keep_flags"] = _keep_flags(weights, own["keep_flags"])
    return weights


def _added_in_format_2(stored: Weights, own: Weights) -> Weights:
    """Further inputs and outputs, and two GRUs. All join the rest through zeros."""
    by_feature = stored["encode_fine.weight"].unflatten(1, (-1, _FIRST_FEATURES))
    more_gains = len(own["decode_fine.bias"]) - _FIRST_GAINS
    added = {
        "encode_fine.weight": pad(by_feature, (0, _FEATURES - _FIRST_FEATURES)).flatten(1),
        "decode_fine.weight": pad(stored["decode_fine.weight"], (0, 0, 0, more_gains)),
        "decode_fine.bias": pad(stored["decode_fine.bias"], (0, more_gains)),
    }
    for name, value in own.items():
        if name.startswith(("second.", "bands.")):
            added[name] = value if ".recurrence." in name else torch.zeros_like(value)
    return added


def _keep_flags(weights: Weights, own: Tensor) -> Tensor:
    """Before format 4, only the weights of its input tell whether a network keeps the wearer."""
    first = weights.get("encode_fine.weight", weights.get("encode_fine.weight_orig"))
    if first is None or first.numel() % _FEATURES:
        return own.clone()
    wearer = first.reshape(-1, _FEATURES)[:, -1].any()
    return torch.stack([torch.ones_like(wearer), wearer, torch.zeros_like(wearer)]).to(own)


def implied_solver(header: Mapping[str, Any]) -> str | None:
    """Return the solver with which a model file that names none sounds as it did, if it matters."""
    return "admm" if header["format_version"] == 1 else None


def recorded_loss(training: Mapping[str, Any]) -> dict[str, float] | None:
    """Return the weights of a model's loss, unless it records none, or one with other terms."""
    loss = training.get("loss")
    return loss if isinstance(loss, dict) and "colour" in loss else None


def training_settings(stored: Mapping[str, Any], current: Mapping[str, Any]) -> dict[str, Any]:
    """Return a training's record as it compares with the `current` one. Both have dotted keys."""
    settings = _NEUTRAL_TRAINING_SETTINGS | dict(stored)
    if "sudden_share" in current:  # Up to 0.4.0 there was none, and such a run goes on with any.
        settings.setdefault("sudden_share", current["sudden_share"])
    if "loss.colour" not in stored:  # Release 0.1.0's loss had other terms, so any weights go.
        settings |= {key: value for key, value in current.items() if key.startswith("loss.")}
    return settings


def sweep_job(job: Mapping[str, Any], floors: Mapping[str, float]) -> dict[str, Any]:
    """Return the content of a job.json with every setting, and the rows of format 3.

    Args:
        floors: each metric's score for an output that could not be scored
    """
    config = job["config"]
    lacking = {key: value for key, value in NEUTRAL_SWEEP_SETTINGS.items() if key not in config}
    converted = {"ignored": _ignored_keys(config), **job, "config": config | lacking}
    if job["format_version"] < 3:
        converted["rows"] = [_sweep_row(row, floors) for row in job["rows"]]
    return converted


def _ignored_keys(config: Mapping[str, Any]) -> list[str]:
    method = str(config.get("method"))
    if ":" in method:
        return _IGNORED_BY_USERS_CODE
    if config.get("use_contact") is False and method not in ("learned", "wiener", "None"):
        method = "acoustic"
    return _IGNORED_BY_METHOD.get(method, [])


def _sweep_row(stored: Mapping[str, Any], floors: Mapping[str, float]) -> dict[str, Any]:
    """PESQ was always wide-band, and an output that could not be scored had no score."""
    row = dict(stored)
    if "pesq_after" in row:
        row["pesq_mode"] = "wb"
    floored = []
    for metric, floor in floors.items():
        before = row.get(f"{metric}_before")
        if before is not None and row.get(f"{metric}_after") is None:
            row[f"{metric}_after"] = floor
            row[f"{metric}_gain"] = before - floor if metric == "wer" else floor - before
            floored.append(metric)
    return row | ({"floored": " ".join(floored)} if floored else {})
