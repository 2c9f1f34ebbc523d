"""What the trainers share: the learning rate, and an optimiser's state in a checkpoint."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


def learning_rate(peak: float, step: int, steps: int) -> float:
    """Warm up, hold, and fall to zero over the last 70 % of the steps."""
    return peak * min((step + 1) / min(50, steps / 10 + 1), 1, (steps - step) / (0.7 * steps))


def under(prefix: str, table: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key[len(prefix) :]: table[key] for key in table if key.startswith(prefix)}


def optimiser_tensors(optimisers: Sequence[Optimizer]) -> dict[str, Tensor]:
    return {
        f"optimiser{number}.{index}.{key}": value
        for number, optimiser in enumerate(optimisers)
        for index, state in optimiser.state_dict()["state"].items()
        for key, value in state.items()
    }


def restore_optimisers(optimisers: Sequence[Optimizer], table: Mapping[str, Tensor]) -> None:
    for number, optimiser in enumerate(optimisers):
        states: dict[int, dict[str, Any]] = {}
        for name, value in under(f"optimiser{number}.", table).items():
            index, key = name.split(".")
            states.setdefault(int(index), {})[key] = value
        optimiser.load_state_dict(optimiser.state_dict() | {"state": states})
