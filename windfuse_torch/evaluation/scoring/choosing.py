"""Which metrics a sweep or `windfuse score` computes: ours, and the user's own."""

import importlib.util
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from windfuse_torch.data.corpus import Entry
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.users_code import PluginError, check_findable, load, users_code
from windfuse_torch.metrics.scores import LABELS, METRICS, Scores


def has_mos() -> bool:
    """Whether the package that predicts a MOS is installed."""
    return importlib.util.find_spec("distillmos") is not None


def choose_metrics(
    wanted: Sequence[str] | None, mos: bool, recogniser: str | None
) -> dict[str, str]:
    """Return each metric as the user spells it, by the name that its columns start with.

    Args:
        wanted: our names and module:function; None is all of ours that can run
        mos: whether a MOS may be predicted
        recogniser: the Whisper that was asked for, which adds "wer"
    """
    if wanted is None:
        wanted = [*METRICS, *(["mos"] if mos and has_mos() else [])]
    wanted = list(dict.fromkeys([*wanted, *(["wer"] if recogniser else [])]))
    if not wanted:
        raise WindFuseError("metrics must name at least one")
    if "mos" in wanted and not (mos and has_mos()):
        raise WindFuseError('the metric mos must be left on, and needs pip install ".[mos]"')
    if "wer" in wanted and not recogniser:
        raise WindFuseError("the metric wer needs asr, such as asr=openai/whisper-small")
    for each in wanted:
        if ":" in each:
            check_findable("metric", each)
        elif each not in LABELS:
            raise WindFuseError(
                f"no metric {each!r}; choose from {', '.join(LABELS)}, or write module:function"
            )
    functions = [each.rpartition(":")[2] for each in wanted]
    taken = {*LABELS, "text", *(name for name in functions if functions.count(name) > 1)}
    pairs = zip(functions, wanted, strict=True)
    return {(each if name in taken else name): each for name, each in pairs}


def is_narrow_band(corpus: Sequence[Entry], channel: int = 0) -> bool:
    """Whether PESQ is narrow-band. One recording under 16 kHz decides, so no mean mixes modes."""
    for entry in corpus:
        with suppress(WindFuseError):  # Scoring names a damaged file.
            if entry.rate(channel) < SAMPLE_RATE:
                return True
    return False


class OwnMetrics:
    """The user's `function(clean, estimate, sample_rate) -> float`, among the `chosen` metrics."""

    def __init__(self, chosen: Mapping[str, str]) -> None:
        self.functions = {name: load(each) for name, each in chosen.items() if ":" in each}

    @torch.no_grad()
    def __call__(self, clean: Tensor, estimate: Tensor) -> Scores:
        """Score (time,) sounds. Silence goes to the function too, which may have a value for it."""
        scores = Scores({}, {})
        for name, function in self.functions.items():
            try:
                with users_code(name):
                    value = float(function(clean.clone(), estimate.clone(), SAMPLE_RATE))
                reason = "the result is not finite"
            except PluginError as error:
                value, reason = math.nan, one_line(error).removeprefix(f"{name}: ")
            scores.values[name] = value if math.isfinite(value) else math.nan
            if not math.isfinite(value):
                scores.failures[name] = reason
        return scores
