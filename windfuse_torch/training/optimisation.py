"""From gradients to new weights: the learning rate, clipping, and the average of the weights."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer

from windfuse_torch.training.checkpoints import with_prefix

Model = TypeVar("Model", bound=nn.Module)
ADAM_BETAS = (0.9, 0.98)
_WARM_UP_STEPS = 50  # Or a tenth of a short training.
_DECAY_SHARE = 0.7  # Of the steps.
_AVERAGED_SHARE = 20  # The average spans about one in this many of the steps so far,
_LEAST_UPDATE = 0.005  # but at most 200 steps.


def warm_up_hold_decay(step: int, steps: int) -> float:
    """Return the learning rate as a share of its peak: it rises, holds, and falls linearly to 0."""
    rising = (step + 1) / min(_WARM_UP_STEPS, steps / 10 + 1)
    falling = (steps - step) / (_DECAY_SHARE * steps)
    return min(rising, 1, falling)


class Optimisation:
    """Optimisers with their schedule.

    Args:
        optimisers: the learning rate that each parameter group comes with is its peak
        steps: the length of the training
        batch: the examples in one step, over all processes
        largest_norm: the norm that the whole gradient is clipped to
        schedule: maps a step and `steps` to the learning rate's share of its peak
    """

    def __init__(
        self,
        optimisers: Sequence[Optimizer],
        steps: int,
        batch: int,
        largest_norm: float = 1.0,
        schedule: Callable[[int, int], float] = warm_up_hold_decay,
    ) -> None:
        self.optimisers = optimisers
        self.steps = steps
        self.batch = batch
        self.largest_norm = largest_norm
        self.schedule = schedule
        self._peaks = [[group["lr"] for group in each.param_groups] for each in optimisers]

    def apply(self, weights: Sequence[Tensor], step: int) -> None:
        """Update the weights from their gradients, unless one of those is not finite."""
        if not nn.utils.clip_grad_norm_(weights, self.largest_norm).isfinite():
            return
        share = self.schedule(step, self.steps)
        for optimiser, peaks in zip(self.optimisers, self._peaks, strict=True):
            for group, peak in zip(optimiser.param_groups, peaks, strict=True):
                group["lr"] = peak * share
            optimiser.step()

    def tensors(self) -> dict[str, Tensor]:
        """Return the optimisers' states as one flat table."""
        return {
            f"optimiser{number}.{index}.{key}": value
            for number, optimiser in enumerate(self.optimisers)
            for index, state in optimiser.state_dict()["state"].items()
            for key, value in state.items()
        }

    def restore(self, table: Mapping[str, Tensor]) -> None:
        """Take up the states that `tensors` returned."""
        for number, optimiser in enumerate(self.optimisers):
            states: dict[int, dict[str, Any]] = {}
            for name, value in with_prefix(f"optimiser{number}.", table).items():
                index, key = name.split(".")
                states.setdefault(int(index), {})[key] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": states})


class WeightAverage(Generic[Model]):
    """A frozen copy of a model, with the exponential moving average of its weights.

    After the last step, it moves `start_share` of the way back to the weights that it began with.
    """

    def __init__(self, model: Model, start_share: float = 0.0) -> None:
        self.model = frozen_copy(model)
        self._start_share = start_share
        self._start = [weight.clone() for weight in self.model.parameters()]

    def update(self, latest: Model, step: int, steps: int) -> None:
        """Take in the weights after `step` of `steps`, which counts from 1."""
        rate = max(_LEAST_UPDATE, min(1.0, _AVERAGED_SHARE / step))
        triples = zip(self.model.parameters(), latest.parameters(), self._start, strict=True)
        for average, weight, start in triples:
            average.lerp_(weight.detach(), rate)
            if step == steps:
                average.lerp_(start, self._start_share)


def frozen_copy(model: Model) -> Model:
    """Return a copy that takes no gradients."""
    result = copy.deepcopy(model).requires_grad_(False)
    for layer in result.modules():
        # A copy's weights lie apart, and cuDNN would gather them again in every call.
        if isinstance(layer, nn.GRU):
            layer.flatten_parameters()
    return result
