"""Chooses a method for the user's model files, and the parts of them that it needs."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from windfuse_torch.errors import WindFuseWarning, warn_of_ignored
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.methods import METHODS, method_named
from windfuse_torch.storage import (
    DICTIONARIES,
    ModelPaths,
    Parts,
    Source,
    gather_parts,
    read_sources,
)

_CALLER = 3  # The stack level of the line that called `from_pretrained`.


class LoadedModel(NamedTuple):
    """A method and its weights. `spares` are dictionaries for calls with no contact channel."""

    method: str
    parts: Parts
    spares: dict[str, Tensor]


def load_model(
    paths: ModelPaths, method: str | None, keep: str | None, frame: int | None, lam: float | None
) -> LoadedModel:
    """Read each file once, and warn of what in them goes unused. See `from_pretrained`."""
    sources = read_sources(paths)
    method = _default_method(sources) if method is None else method
    needed = method_named(method).parts
    fallback = METHODS[METHODS[method].without_contact].parts
    spare = [name for name in fallback if name in sources and name not in needed]
    own_combiner = ["combiner"] if "combiner" in sources else []
    parts = gather_parts(sources, [*needed, *spare, *own_combiner], frame, keep)

    held = [name for name in sources if name != "combiner"]
    if held and not set(held) & set(needed or spare):
        notice = f"{method} uses nothing from {paths}, which holds {', '.join(held)}"
        warn_of_ignored([notice], _CALLER)
    used = {name: sources[name] for name in DICTIONARIES if name in needed and name in sources}
    if lam is None and (
        mismatch := _lambda_mismatch(used, (parts.settings or FusionSettings()).lam)
    ):
        warnings.warn(mismatch, WindFuseWarning, stacklevel=_CALLER)
    return LoadedModel(method, parts, {name: parts.dictionaries.pop(name) for name in spare})


def _default_method(sources: Mapping[str, Source]) -> str:
    if "network" in sources or not any(name in sources for name in DICTIONARIES):
        return "learned"
    named = sources["speech"].parts.method if "speech" in sources else None
    return named or "wiener"


def _lambda_mismatch(dictionaries: Mapping[str, Source], lam: float) -> str | None:
    """Return a sentence on which λ is used and why, if a dictionary was trained with another."""
    trained = {path: parts.trained_lam for path, parts in dictionaries.values()}
    others = [
        f"{path} was trained with λ={value:.3g}"
        for path, value in trained.items()
        if value not in (None, lam)
    ]
    if not others:
        return None
    stores_lam = "speech" in dictionaries and dictionaries["speech"].parts.trained_lam == lam
    reason = "stores it" if stores_lam else "stores no λ for enhancing"
    return (
        f"{', '.join(others)}, but λ={lam:.3g} is used, because the speech dictionary's file "
        f"{reason}; lam= in Python, or lambda= in a sweep, chooses another"
    )
