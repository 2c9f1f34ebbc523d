"""Speech enhancement by dictionaries: the paper's Algorithm 3 and its one-microphone forms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional import paper
from windfuse_torch.functional.products import check_precision, from_rows, to_rows
from windfuse_torch.functional.rtf import least_squares_rtf
from windfuse_torch.functional.solvers.base import Solver
from windfuse_torch.functional.solvers.checks import check_count, check_lambda
from windfuse_torch.functional.solvers.coding import frame_scale
from windfuse_torch.functional.solvers.composite import Atoms, Channel, Composite
from windfuse_torch.functional.solvers.rounds import Rounds
from windfuse_torch.functional.solvers.table import SOLVERS, solver_named
from windfuse_torch.functional.spectral import BINS

SPLIT = "split"  # The solver of framewise.py. It serves Algorithm 3 alone.
_STEPS_PER_UPDATE = {name: kind.steps_per_round for name, kind in SOLVERS.items()} | {SPLIT: 8}


@dataclass(frozen=True)
class FusionSettings:
    lam: float = BINS**-0.5
    eta: float = 0.4
    solver: str = "adaptive"
    steps: int | None = None
    rtf_updates: int = 5
    precision: str = "auto"

    def __post_init__(self) -> None:
        check_lambda(self.lam)
        real = isinstance(self.eta, int | float) and not isinstance(self.eta, bool)
        if not (real and 0 <= self.eta <= 1):
            raise WindFuseError(f"eta must be a number from 0 to 1, got {self.eta!r}")
        if str(self.solver) not in _STEPS_PER_UPDATE:
            names = ", ".join(_STEPS_PER_UPDATE)
            raise WindFuseError(f"solver must be one of {names}, got {self.solver!r}")
        check_count("steps", self.steps_per_update)
        check_count("rtf_updates", self.rtf_updates)
        check_precision(self.precision)

    @property
    def steps_per_update(self) -> int:
        return _STEPS_PER_UPDATE[self.solver] if self.steps is None else self.steps

    def overridden(self, **options: Any) -> "FusionSettings":
        """Take the `options` that are not None. One solver's counts do not pass to another."""
        given = {key: value for key, value in options.items() if value is not None}
        same = given.get("solver", self.solver) == self.solver
        return replace(self if same else FusionSettings(self.lam, self.eta), **given)


class Estimate(NamedTuple):
    """Complex (batch, F, T) spectra, and the RTF as (batch, F)."""

    speech: Tensor
    wind: Tensor
    contact_noise: Tensor
    rtf: Tensor


def leftovers(spectra: Tensor, speech: Tensor, rtf: Tensor) -> Estimate:
    """Call noise whatever the speech leaves over in (batch, 2, F, T) spectra."""
    return Estimate(speech, spectra[:, 0] - speech, spectra[:, 1] - rtf[..., None] * speech, rtf)


def channel_weights(channels: tuple[int, ...], eta: float) -> tuple[float, float]:
    return (eta, 1 - eta) if len(channels) == 2 else (1.0, 1.0)


def composite_for(
    atoms: Mapping[str, Atoms], channels: tuple[int, ...], eta: float, rtf: Tensor
) -> Composite:
    """Model the acoustic microphone (0), the contact microphone (1), or both (equation 8)."""
    weights = channel_weights(channels, eta)
    models = [
        Channel(weights[1], rtf, atoms["contact_noise"])
        if channel
        else Channel(weights[0], None, atoms["wind"])
        for channel in channels
    ]
    return Composite(atoms["speech"], models)


def stacked_rows(spectra: Tensor, channels: tuple[int, ...]) -> Tensor:
    """Turn complex (batch, 2, F, T) into the rows that a `Composite` of `channels` models."""
    return torch.cat([to_rows(spectra[:, channel]) for channel in channels], dim=-1)


def components(spectra: Sequence[Tensor], channels: tuple[int, ...], rtf: Tensor) -> Estimate:
    """Name the speech and each channel's noise. A noise that is not modelled is zero."""
    speech, *noises = spectra
    modelled, absent = dict(zip(channels, noises, strict=True)), torch.zeros_like(speech)
    return Estimate(speech, modelled.get(0, absent), modelled.get(1, absent), rtf)


def fuse(
    spectra: Tensor,
    atoms: Mapping[str, Atoms],
    rtf: Tensor,
    settings: FusionSettings,
    channels: tuple[int, ...] = (0, 1),
    kind: type[Solver] | None = None,
) -> Estimate:
    """Alternate sparse coding and RTF updates.

    Args:
        spectra: complex (batch, 2, F, T), each channel at its coding level
        atoms: "speech", and the noise of each channel in use: "wind", "contact_noise"
        rtf: (batch, F), the first estimate
        kind: stands in for the solver that `settings` names
    """
    if settings.solver == "paper" and len(channels) == 2:
        matrices = [atoms[name].matrix for name in ("speech", "wind", "contact_noise")]
        counts = settings.rtf_updates, settings.steps_per_update
        return Estimate(*paper.enhance(spectra, matrices, rtf, settings.eta, settings.lam, *counts))
    rows = stacked_rows(spectra, channels)
    scale = frame_scale(rows * composite_for(atoms, channels, settings.eta, rtf).weights.sqrt())
    rounds = Rounds(
        kind or solver_named(settings.solver), settings.lam, scale, settings.rtf_updates
    )
    for _ in range(settings.rtf_updates):
        dictionary = composite_for(atoms, channels, settings.eta, rtf)
        solver, state = rounds.advance(dictionary, rows, settings.steps_per_update)
        estimate = components([from_rows(each) for each in solver.spectra(state)], channels, rtf)
        if 1 in channels:
            rtf = least_squares_rtf(spectra[:, 1] - estimate.contact_noise, estimate.speech)
    return estimate._replace(rtf=rtf)
