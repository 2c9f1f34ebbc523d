"""Speech enhancement by dictionaries: the paper's Algorithm 3, for any number of channels.

With the speech X = Dₓ Cₓ, the wind Dᴬ Cᴬ, and for each contact sensor j a noise Dᴮ Cⱼ and a
diagonal relative transfer function Hⱼ, it minimises (11):

    ½ η ‖Yᴬ − X − Dᴬ Cᴬ‖² + ½ (1 − η) Σⱼ ‖Yⱼ − Hⱼ X − Dᴮ Cⱼ‖² + λ‖C‖₁

Each round takes some steps of sparse coding, and then updates every Hⱼ by least squares. Channel 0
is the acoustic microphone, and the channels from 1 up are the sensors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.fusion.rtf import least_squares_rtf
from windfuse_torch.sparse.checks import check_count, check_lambda, is_number
from windfuse_torch.sparse.coding import frame_scale
from windfuse_torch.sparse.composite import (
    Atoms,
    Channel,
    Composite,
    Lambda,
    detached,
)
from windfuse_torch.sparse.products import check_precision, from_rows, to_rows
from windfuse_torch.sparse.solvers.base import Solver
from windfuse_torch.sparse.solvers.implicit import with_implicit_gradient
from windfuse_torch.sparse.solvers.rounds import Rounds, rising, spread
from windfuse_torch.sparse.solvers.table import SOLVERS

# The paper's F^-0.5, for its 257 bins. It serves any F, because a coding level fixes the mean power
# in a bin, and with it the size of a unit atom's correlation with noise.
DEFAULT_LAMBDA = 257**-0.5
SPLIT = "split"  # The solver of framewise.py. It serves Algorithm 3 alone.
_USUAL_UPDATES = 5
_STEPS_PER_UPDATE = {name: kind.steps_per_round for name, kind in SOLVERS.items()} | {SPLIT: 8}


@dataclass(frozen=True)
class FusionSettings:
    """The settings of Algorithm 3, checked. `steps` of None are the solver's own.

    With `rtf_updates` of 0, H stays as it starts, and `steps` are all that are taken.
    """

    lam: float = DEFAULT_LAMBDA
    eta: float = 0.4
    solver: str = "adaptive"
    steps: int | None = None
    rtf_updates: int = _USUAL_UPDATES
    precision: str = "auto"

    def __post_init__(self) -> None:
        check_lambda(self.lam)
        if not (is_number(self.eta) and 0 <= self.eta <= 1):
            raise WindFuseError(f"eta must be a number from 0 to 1, got {self.eta!r}")
        if str(self.solver) not in _STEPS_PER_UPDATE:
            names = ", ".join(_STEPS_PER_UPDATE)
            raise WindFuseError(f"solver must be one of {names}, got {self.solver!r}")
        check_count("rtf_updates", self.rtf_updates, 0)
        check_count("steps", self.steps_per_update)
        check_precision(self.precision)
        for name in ("lam", "eta", "steps", "rtf_updates"):  # A model file takes no NumPy numbers.
            if hasattr(value := getattr(self, name), "item"):
                object.__setattr__(self, name, value.item())

    @property
    def steps_per_update(self) -> int:
        if self.steps is not None:
            return self.steps
        return _STEPS_PER_UPDATE[self.solver] * (1 if self.rtf_updates else _USUAL_UPDATES)

    def product_precision(self, live: bool = False) -> str:
        """Return `precision`, or "float32" where bfloat16 does not suit the solver.

        It would round differently for each cut of a stream, and momentum piles rounding up.
        """
        printed = self.solver == "paper" and not live
        sensitive = live or self.solver == "fista"
        return "float32" if printed or (sensitive and self.precision == "auto") else self.precision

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


class Decomposition(NamedTuple):
    """What `alternate` finds. Its lists hold the speech, and then each coded channel's noise."""

    spectra: list[Tensor]  # Complex (batch, F, T).
    rtf: Tensor  # Complex (batch, sensors, F).
    codes: Callable[[], list[Tensor]]  # Complex (batch, atoms, T), made only on request.


def leftovers(spectra: Tensor, speech: Tensor, rtf: Tensor) -> Estimate:
    """Call noise whatever the speech leaves over in (batch, 2, F, T) spectra."""
    return Estimate(speech, spectra[:, 0] - speech, spectra[:, 1] - rtf[..., None] * speech, rtf)


def composite_for(
    atoms: Mapping[str, Atoms], channels: tuple[int, ...], eta: float | Tensor, rtf: Tensor
) -> Composite:
    """Return the dictionary of (8) for these channels; `rtf` is (batch, [sensors,] F)."""
    acoustic_weight, contact_weight = (eta, 1 - eta) if len(channels) > 1 else (1.0, 1.0)
    rtf = rtf.reshape(len(rtf), -1, rtf.shape[-1])
    models = [
        Channel(contact_weight, rtf[:, channel - 1], atoms["contact_noise"])
        if channel
        else Channel(acoustic_weight, None, atoms["wind"])
        for channel in channels
    ]
    return Composite(atoms["speech"], models)


def stacked_rows(spectra: Tensor, channels: tuple[int, ...]) -> Tensor:
    """Turn complex (batch, all channels, F, T) into the rows of a `Composite` of `channels`."""
    return torch.cat([to_rows(spectra[:, channel]) for channel in channels], dim=-1)


def components(spectra: Sequence[Tensor], channels: tuple[int, ...], rtf: Tensor) -> Estimate:
    """Name the speech and each channel's noise. A noise that is not modelled is zero."""
    speech, *noises = spectra
    modelled = dict(zip(channels, noises, strict=True))
    absent = torch.zeros_like(speech)
    return Estimate(speech, modelled.get(0, absent), modelled.get(1, absent), rtf)


def alternate(
    spectra: Tensor,
    atoms: Mapping[str, Atoms],
    rtf: Tensor,
    channels: tuple[int, ...],
    eta: float | Tensor,
    lam: Lambda,
    kind: type[Solver],
    updates: int,
    steps: int,
    gradient_steps: int | None = None,
) -> Decomposition:
    """Alternate `steps` of sparse coding with an update of each H, `updates` times.

    Args:
        spectra: complex (batch, 1 + sensors, F, T)
        rtf: (batch, sensors, F), the first estimate
        channels: those to code: all, or the microphone or the sensors alone
        eta: a number, a tensor with no axes, or (batch, F)
        lam: see `Lambda`; its atoms are the speech's, and then each coded channel's noise's
        updates: 0 takes the steps once, and keeps H
        gradient_steps: if given, each round's code gets an implicit gradient, with so many steps
    """
    rows = stacked_rows(spectra, channels)
    scale = frame_scale(composite_for(atoms, channels, eta, rtf).weighted(rows))
    rounds = Rounds(kind, *((detached(lam), scale.detach()) if gradient_steps else (lam, scale)))
    schedule = rising(kind, [steps] * updates) if updates else spread(kind, steps)
    sensors = sum(channel > 0 for channel in channels)
    for index, each in enumerate(schedule):
        dictionary = composite_for(atoms, channels, eta, rtf)
        given = (dictionary.detached(), rows.detach()) if gradient_steps else (dictionary, rows)
        codes = rounds.advance(*given, *each)
        updating = updates and sensors
        if not updating and index < len(schedule) - 1:
            continue
        if gradient_steps:
            codes = with_implicit_gradient(dictionary, lam, rows, codes, gradient_steps)
            sources = list(map(Atoms.reconstruct, dictionary.blocks, codes))
        else:
            sources = rounds.solver.spectra(codes)
        speech, *noises = map(from_rows, sources)
        if updating:
            pairs = zip(spectra[:, 1:].unbind(1), noises[-sensors:], strict=True)
            rtf = torch.stack([least_squares_rtf(each - noise, speech) for each, noise in pairs], 1)
    return Decomposition([speech, *noises], rtf, lambda: list(map(from_rows, codes)))
