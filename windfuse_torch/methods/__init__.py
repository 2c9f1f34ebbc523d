"""The one table of methods, which the command line, the module and the sweep all read."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional.rtf import colour_weights, mvdr_weights
from windfuse_torch.storage import DICTIONARIES


class Method(NamedTuple):
    summary: str
    parts: tuple[str, ...] = ()  # What it needs from a model file.
    coded: tuple[int, ...] = ()  # The channels that it codes sparsely.
    weights: Callable[[Tensor, Tensor], Tensor] | None = None  # From RTF and noise covariance.
    wiener: bool = False
    without_contact: str = "acoustic"  # The method that runs when there is no contact channel.


METHODS = {
    "learned": Method(
        "filter gains from a small network; the best", ("network",), without_contact="learned"
    ),
    "wiener": Method(
        "fusion, then a two-microphone Wiener filter; no network",
        DICTIONARIES,
        (0, 1),
        wiener=True,
        without_contact="wiener",
    ),
    "fusion": Method("the paper's Algorithm 3", DICTIONARIES, (0, 1)),
    "acoustic": Method("baseline: dictionaries, acoustic channel only", ("speech", "wind"), (0,)),
    "contact": Method(
        "baseline: dictionaries, contact channel only", ("speech", "contact_noise"), (1,)
    ),
    "mvdr": Method("baseline: a stationary MVDR beamformer", weights=mvdr_weights),
    "color": Method(
        "baseline: the contact channel divided by the RTF",
        weights=lambda rtf, _: colour_weights(rtf),
    ),
}


def method_named(name: str) -> Method:
    if str(name) not in METHODS:
        raise WindFuseError(f"method must be one of {', '.join(METHODS)}, got {name!r}")
    return METHODS[name]
