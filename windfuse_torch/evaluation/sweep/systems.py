"""The system that a job scores: one of our methods, or the user's function or module."""

import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixtures.mixer import Mixture
from windfuse_torch.evaluation.sweep.settings import (
    VERSION_OPTION,
    SweepSettings,
    without_warnings_of_unused,
)
from windfuse_torch.evaluation.users_code import load, users_code
from windfuse_torch.storage import ASSETS, model_files, read_sources, shipped_file

_RATE_NAME = re.compile(r"(sampl\w*)?(rate|freq\w*)|sr|fs|hz", re.IGNORECASE)


class BuiltInMethod:
    """A `WindFuse`, run on whole utterances or as a live stream."""

    def __init__(self, settings: SweepSettings, device: torch.device) -> None:
        self.settings = settings
        self.device = device
        self.model = settings.load_model().to(device)

    @torch.inference_mode()
    def __call__(self, mixtures: Sequence[Mixture]) -> list[Tensor]:
        """Return each mixture's (time,) speech, on the CPU."""
        inputs = [_inputs(each, self.settings, self.device) for each in mixtures]
        with without_warnings_of_unused():
            warnings.filterwarnings("ignore", "no contact channel")  # use_contact=false said so.
            if self.settings.live:
                results = [self._streamed(*each) for each in inputs]
            elif self.settings.further_microphones:
                results = [self.model(*pair, others=others) for *pair, others in inputs]
            else:
                results = self.model.enhance_batch([each[:2] for each in inputs])
        return [speech.cpu() for speech in results]

    def _streamed(self, acoustic: Tensor, contact: Tensor | None, others: Tensor | None) -> Tensor:
        """A live stream is causal however its input is cut, so one chunk will do."""
        stream = self.model.stream(SAMPLE_RATE)
        return torch.cat([stream.process(acoustic, contact, others=others), stream.flush()])


class Plugin:
    """The user's `module:name`: a function, an `nn.Module`, or a class.

    It is called as `enhance(acoustic, contact, sample_rate)`, or without the rate if it takes
    none. Further microphones come as `others=`. The `options` are keywords of a class's
    constructor, or else of each call.
    """

    def __init__(self, settings: SweepSettings, device: torch.device) -> None:
        self.settings = settings
        self.device = device
        self.enhance = load(str(settings.method))
        self.options = dict(settings.options)
        if VERSION_OPTION not in _parameters(self.enhance):
            self.options.pop(VERSION_OPTION, None)
        with users_code(f"{settings.method} on loading"):
            if inspect.isclass(self.enhance):
                self.enhance, self.options = self.enhance(**self.options), {}
            if isinstance(self.enhance, nn.Module):
                self.enhance = self.enhance.to(device).eval()
        if not callable(self.enhance):
            raise WindFuseError(f"{settings.method} is neither a function nor an nn.Module")
        self.rate_argument = (SAMPLE_RATE,) if _takes_a_rate(self.enhance, self.options) else ()

    @torch.no_grad()
    def __call__(self, mixtures: Sequence[Mixture]) -> list[Tensor]:
        """Return each mixture's (time,) speech, on the CPU."""
        results = []
        for mixture in mixtures:
            acoustic, contact, others = _inputs(mixture, self.settings, self.device)
            keywords = self.options | ({} if others is None else {"others": others})
            place = f"{self.settings.method} on {mixture.utterance.entry}"
            with users_code(place):
                speech = self.enhance(acoustic, contact, *self.rate_argument, **keywords)
                if isinstance(speech, np.ndarray):
                    speech = torch.from_numpy(speech.copy())
            if fault := _fault(speech, len(mixture.reference)):
                raise WindFuseError(f"{place}: returned {fault}")
            # A copy, since the method may reuse its buffer.
            results.append(speech.detach().to("cpu", torch.float32, copy=True).reshape(-1))
        return results


def load_system(settings: SweepSettings, device: torch.device) -> BuiltInMethod | Plugin:
    """Return what a job enhances with: one of our methods, or the user's own code."""
    return Plugin(settings, device) if settings.is_plugin else BuiltInMethod(settings, device)


def method_files(settings: SweepSettings) -> dict[str, Path]:
    """Return the model files of one of our methods, by names that hold wherever it is installed.

    They are the user's, and the shipped ones that fill in the rest.
    """
    given = read_sources(settings.model)
    lacking = [part for part in settings.needed_parts() if part not in given]
    paths = [*model_files(settings.model), *(shipped_file(part, settings.keep) for part in lacking)]
    return {path.as_posix().removeprefix(f"{ASSETS.parent.as_posix()}/"): path for path in paths}


def _inputs(
    mixture: Mixture, settings: SweepSettings, device: torch.device
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return the acoustic, contact and further channels, as copies that a method may overwrite."""
    noisy = mixture.noisy.to(device, copy=True)
    contact = noisy[1] if settings.use_contact else None
    return noisy[0], contact, noisy[2:] if len(noisy) > 2 else None


def _parameters(enhance: Any) -> Mapping[str, inspect.Parameter]:
    """Return a callable's parameters. Compiled code shows none."""
    try:
        function = enhance.forward if isinstance(enhance, nn.Module) else enhance
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _takes_a_rate(enhance: Any, options: Mapping[str, Any]) -> bool:
    """Whether the third parameter is the rate. One such as `share=0.5` must keep its value."""
    parameters = list(_parameters(enhance).values())
    if not parameters or any(each.kind is each.VAR_POSITIONAL for each in parameters[:3]):
        return True
    if len(parameters) < 3:
        return False
    third = parameters[2]
    positional = third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
    is_rate = third.default is third.empty or bool(_RATE_NAME.fullmatch(third.name))
    return positional and is_rate and third.name not in (*options, "others")


def _fault(speech: object, samples: int) -> str | None:
    """Say why a method's result cannot be scored, if it cannot."""
    if not isinstance(speech, Tensor):
        return f"a {type(speech).__name__}, not a tensor or an array"
    if tuple(speech.shape) not in ((samples,), (1, samples), (1, 1, samples), (samples, 1)):
        return f"the wrong length: shape {tuple(speech.shape)} for {samples} samples"
    if not speech.is_floating_point():
        return f"samples of type {speech.dtype}, not real floating-point ones"
    return None if speech.isfinite().all() else "NaN or infinite samples"
