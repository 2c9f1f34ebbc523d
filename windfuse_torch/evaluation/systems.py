"""The system that a job scores: one of our methods, or the user's function or module."""

import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.mixer import Mixture
from windfuse_torch.evaluation.settings import SweepSettings, without_warnings_of_unused
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.storage import ASSETS, model_files, read_sources, shipped_file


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
    """The user's `module:name`: a function, an `nn.Module`, or a class that takes no arguments.

    It is called as `enhance(acoustic, contact, sample_rate)`, or without the rate if it takes
    only two arguments. Further microphones come as `others=`.
    """

    def __init__(self, settings: SweepSettings, device: torch.device) -> None:
        self.settings = settings
        self.device = device
        module, _, name = str(settings.method).partition(":")
        with _users_code(f"{settings.method} on loading"):
            self.enhance: Any = attrgetter(name)(importlib.import_module(module))
            if inspect.isclass(self.enhance):
                self.enhance = self.enhance()
            if isinstance(self.enhance, nn.Module):
                self.enhance = self.enhance.to(device).eval()
        if not callable(self.enhance):
            raise WindFuseError(f"{settings.method} is neither a function nor an nn.Module")
        self.rate_argument = (SAMPLE_RATE,) if _takes_a_rate(self.enhance) else ()

    @torch.no_grad()
    def __call__(self, mixtures: Sequence[Mixture]) -> list[Tensor]:
        """Return each mixture's (time,) speech, on the CPU."""
        results = []
        for mixture in mixtures:
            acoustic, contact, others = _inputs(mixture, self.settings, self.device)
            keywords = {} if others is None else {"others": others}
            place = f"{self.settings.method} on {mixture.utterance.entry}"
            with _users_code(place):
                speech = self.enhance(acoustic, contact, *self.rate_argument, **keywords)
                if isinstance(speech, np.ndarray):
                    speech = torch.from_numpy(speech.copy())
            if fault := _fault(speech, len(mixture.reference)):
                raise WindFuseError(f"{place}: returned {fault}")
            # A copy, since the method may reuse its buffer.
            results.append(speech.detach().to("cpu", torch.float32, copy=True).reshape(-1))
        return results


class PluginError(RuntimeError):
    """The user's method raised an exception, whose traceback belongs in the job's log."""


def load_system(settings: SweepSettings, device: torch.device) -> BuiltInMethod | Plugin:
    """Return what a job enhances with: one of our methods, or the user's own code."""
    return Plugin(settings, device) if settings.is_plugin else BuiltInMethod(settings, device)


def system_files(settings: SweepSettings) -> dict[str, Path]:
    """Return the files that define a job's system, by names that hold wherever it is installed.

    They are the user's model files and the shipped ones that fill in the rest. Of a user's own
    method only its module is known, not what that imports or loads.
    """
    if settings.is_plugin:
        module = str(settings.method).partition(":")[0]
        with _users_code(f"{settings.method} on loading"):
            source = getattr(importlib.import_module(module), "__file__", None) or ""
        return {module: Path(source)} if os.path.isfile(source) else {}
    given = read_sources(settings.model)
    lacking = [part for part in settings.needed_parts() if part not in given]
    paths = [*model_files(settings.model), *(shipped_file(part, settings.keep) for part in lacking)]
    return {path.as_posix().removeprefix(f"{ASSETS.parent.as_posix()}/"): path for path in paths}


@contextmanager
def _users_code(place: str) -> Iterator[None]:
    """Let the block import from the working folder, and name `place` in whatever it raises."""
    folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        yield
    except (Exception, SystemExit) as error:
        raise PluginError(f"{place}: {type(error).__name__}: {one_line(error)}") from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _inputs(
    mixture: Mixture, settings: SweepSettings, device: torch.device
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return the acoustic, contact and further channels, as copies that a method may overwrite."""
    noisy = mixture.noisy.to(device, copy=True)
    contact = noisy[1] if settings.use_contact else None
    return noisy[0], contact, noisy[2:] if len(noisy) > 2 else None


def _takes_a_rate(enhance: Any) -> bool:
    try:
        signature = inspect.signature(
            enhance.forward if isinstance(enhance, nn.Module) else enhance
        )
        signature.bind_partial("acoustic", "contact", "sample_rate")
    except TypeError:
        return False
    except ValueError:  # Compiled code has no signature.
        return True
    return True


def _fault(speech: object, samples: int) -> str | None:
    """Say why a method's result cannot be scored, if it cannot."""
    if not isinstance(speech, Tensor):
        return f"a {type(speech).__name__}, not a tensor or an array"
    if tuple(speech.shape) not in ((samples,), (1, samples), (1, 1, samples), (samples, 1)):
        return f"the wrong length: shape {tuple(speech.shape)} for {samples} samples"
    if not speech.is_floating_point():
        return f"samples of type {speech.dtype}, not real floating-point ones"
    return None if speech.isfinite().all() else "NaN or infinite samples"
