"""The settings of a model in effect, and which of them a method ignores."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.fusion.alternation import SPLIT, FusionSettings
from windfuse_torch.fusion.wiener import DEFAULT_CUES, cue_table
from windfuse_torch.methods import METHODS, method_named
from windfuse_torch.methods.fusion import LIVE_UPDATES
from windfuse_torch.storage import LEVELS, Parts, valid_levels

SOLVER_SETTINGS = tuple(field.name for field in fields(FusionSettings))
# A state dict names its solver by the place in this list, so a new one goes at the end.
_SOLVER_NUMBERS = "adaptive", "admm", "fista", "paper", SPLIT
_STATE_SIZES = 5, len(LEVELS), cue_table(DEFAULT_CUES).numel()


def given_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the solver settings among `options` that ask for something other than the default."""
    given = {name: options[name] for name in SOLVER_SETTINGS if options.get(name) is not None}
    if given.get("precision") == FusionSettings.precision:
        del given["precision"]
    return given


def ignored_settings(
    method: str,
    options: Mapping[str, Any],
    *,
    live: bool = False,
    stored: FusionSettings | None = None,
) -> dict[str, str]:
    """Return the solver settings among `options` that do nothing, each with a sentence on why.

    Args:
        options: by name; None, and "auto" for `precision`, count as not given
        live: whether the method runs as a live stream
        stored: the settings in the model's file, which `options` override

    >>> ignored_settings("acoustic", {"lam": 0.1, "eta": 0.5})
    {'eta': 'eta does nothing with the method acoustic; it is used by wiener, fusion'}
    """
    given = given_settings(options)
    solver = given.get("solver", (stored or FusionSettings()).solver)
    ignored = {}
    for name, value in given.items():
        if (name, value) == ("precision", "float32"):
            continue  # What has no choice of precision computes in float32, as was asked.
        if name not in method_named(method).settings:
            users = ", ".join(each for each, kind in METHODS.items() if name in kind.settings)
            ignored[name] = f"{name} does nothing with the method {method}; it is used by {users}"
        elif name == "precision" and solver == "paper" and not live:
            ignored[name] = "precision does nothing with the solver paper; the others use it"
        elif name == "solver" and solver != SPLIT and live:
            ignored[name] = f"solver={solver} is not used in a live stream, which runs {SPLIT}"
        elif name == "rtf_updates" and solver != SPLIT and live and value > LIVE_UPDATES:
            ignored[name] = (
                f"rtf_updates over {LIVE_UPDATES} does nothing in a live stream, "
                f"unless solver={SPLIT}"
            )
    return ignored


class ModelSettings:
    """What decides a model's sound beside its weights.

    Attributes:
        stored: the solver settings that came with the weights, if any did
        arguments: those given to `from_pretrained`, which also win over a state dict's
        assigned: those set on the model since, which a state dict replaces
        levels: the level that each channel is coded at
        cues: the constants of `wiener`, if the model has its own
    """

    def __init__(self, parts: Parts, stored: FusionSettings | None) -> None:
        self.stored = stored
        self.arguments: dict[str, Any] = {}
        self.assigned: dict[str, Any] = {}
        self.levels = parts.levels
        self.cues = parts.cues

    @property
    def given(self) -> dict[str, Any]:
        """Return the solver settings that the user chose."""
        return self.arguments | self.assigned

    @property
    def solver(self) -> FusionSettings:
        """Return the solver settings in effect."""
        return (self.stored or FusionSettings()).overridden(**self.given)

    def ignored(
        self, names: Collection[str], method: str, reweights: bool, live: bool
    ) -> list[str]:
        """Return a sentence for each of these settings that was given, and does nothing.

        Args:
            reweights: whether the model has a λ for each atom and frame
        """
        reasons = ignored_settings(method, self.given, live=live, stored=self.stored)
        notices = [reasons[name] for name in names if name in reasons]
        other_solver = "solver" in names and self.given.get("solver", SPLIT) != SPLIT
        if reweights and other_solver and not live and "eta" in METHODS[method].settings:
            notices.append(
                f"this model's λ for each atom and frame does nothing with "
                f"solver={self.solver.solver}; it is used by {SPLIT}"
            )
        return notices

    def assign(self, name: str, value: Any) -> None:
        """Set a solver setting, or return to the stored one with None. A bad value is refused."""
        self.solver.overridden(**{name: value})
        self.arguments.pop(name, None)
        self.assigned.pop(name, None)
        if value is not None:
            self.assigned[name] = value

    def to_store(self) -> FusionSettings | None:
        """Return the solver settings for a model file, unless they are merely the defaults."""
        settings = replace(self.solver, precision=FusionSettings.precision)
        return settings if self.stored or settings != FusionSettings() else None

    def state(self) -> Tensor:
        """Return λ, η, the solver, steps (0 for its own), updates, levels and cues, in float64."""
        settings = self.solver
        solver = _SOLVER_NUMBERS.index(settings.solver)
        numbers = [settings.lam, settings.eta, solver, settings.steps or 0, settings.rtf_updates]
        numbers += [self.levels[name] for name in LEVELS]
        cues = cue_table(self.cues or DEFAULT_CUES).flatten()
        return torch.cat([cues.new_tensor(numbers), cues])

    def load_state(self, state: Tensor) -> list[str]:
        """Take what `state` returned, and return a sentence for each setting that is overruled."""
        damaged = "the solver settings in the state_dict are damaged"
        if state.shape != (sum(_STATE_SIZES),) or not (state.isfinite() & (state >= 0)).all():
            raise WindFuseError(damaged)
        numbers, level_values, cue_values = state.split(_STATE_SIZES)
        lam, eta, *counts = numbers.tolist()
        solver, steps, rtf_updates = map(round, counts)
        levels = dict(zip(LEVELS, level_values.tolist(), strict=True))
        if solver >= len(_SOLVER_NUMBERS) or not (valid_levels(levels) and cue_values.all()):
            raise WindFuseError(damaged)
        try:
            stored = FusionSettings(lam, eta, _SOLVER_NUMBERS[solver], steps or None, rtf_updates)
        except WindFuseError as error:
            raise WindFuseError(f"{damaged}: {error}") from error
        rows = map(tuple, cue_values.view(len(DEFAULT_CUES), -1).tolist())
        cues = dict(zip(DEFAULT_CUES, rows, strict=True))
        self.stored = None if stored == FusionSettings() else stored
        self.levels = levels
        self.cues = None if cues == DEFAULT_CUES else cues
        # The precision belongs to the machine, and not to the model.
        self.assigned = {key: value for key, value in self.assigned.items() if key == "precision"}
        saved = asdict(stored) | {"steps": stored.steps_per_update}
        return [
            f"the state_dict's {name}={saved[name]} is not used, "
            f"because from_pretrained was given {name}={value}"
            for name, value in self.arguments.items()
            if name != "precision" and saved[name] != value
        ]
