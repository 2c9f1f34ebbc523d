"""What the solvers of  min ½‖S − DC‖² + λ‖C‖₁  over complex C share, for a `Composite` D.

Each is set up once for a dictionary, and then iterates on any block of frames. A step makes no
host synchronisation, so the loops of ADMM and FISTA compile.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.sparse.composite import Codes, Composite, Lambda

CPU_BLOCK_BYTES = 8 << 20  # Sized for the cache, not for the memory.
GPU_BLOCK_BYTES = 512 << 20  # A step holds about four arrays of this size.
_FEWEST_BLOCK_FRAMES = 64  # With fewer, the products wait for memory.
# Maps a code's (batch, T, 2, atoms) rows and a threshold to new rows, in place of `shrink`.
Prox = Callable[[Tensor, Tensor], Tensor]


class Penalty(NamedTuple):
    """How ADMM's penalty ρ departs from the usual. It changes the path, never the solution."""

    factor: float = 1  # Multiplies it.
    preconditioner: Codes | None = None  # Divides it by atom: (batch, 1, 1, atoms), with mean 1.


USUAL_PENALTY = Penalty()


def by_frame(lam: Lambda) -> bool:
    """Whether λ differs from frame to frame."""
    return isinstance(lam, Tensor) and lam.ndim > 0 and lam.shape[1] > 1


class Solver(ABC):
    """An iterative solver for one dictionary and one λ.

    Args:
        scale: (batch,), the typical norm of a weighted frame
        penalty: only ADMM has one
        prox: for a single block, and a solver that `takes_prox`
    """

    default_steps: int
    takes_prox = True
    most_rounds = 1  # That a fixed problem gains from; see `rounds.spread`.
    steps_per_round = 8
    penalty_range = 0.3, 10.0  # Of `Penalty.factor`, from the first round to the last.

    def __init__(
        self,
        dictionary: Composite,
        lam: Lambda,
        scale: Tensor,
        penalty: Penalty = USUAL_PENALTY,
        prox: Prox | None = None,
    ) -> None:
        self.dictionary = dictionary
        self.lam = lam
        self.prox = prox
        self.prepare(scale, penalty)

    def prepare(self, scale: Tensor, penalty: Penalty) -> None:  # noqa: B027
        """Compute what all steps share."""

    @abstractmethod
    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        """Yield the state after each step, without end.

        A state starts as zeros, and may pass on to a nearby dictionary.
        """

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        """Return the state after `steps`."""
        states = self.states(signal, state)
        for _ in range(steps):
            state = next(states)
        return state

    def gain(self) -> Tensor:
        """Return how far a step under a prox moves the state, per unit of Dᴴ (S − DC)."""
        raise NotImplementedError

    def warm_start(self, signal: Tensor, codes: Codes) -> Codes:
        """Return a state for these codes. If they are the solution, no step changes it."""
        return codes

    def codes(self, state: Codes) -> Codes:
        """Return the sparse codes that a state stands for."""
        return state

    def spectra(self, codes: Codes) -> list[Tensor]:
        """Return each block's atoms times its last code, as (batch, T, 2, F) rows."""
        pairs = zip(self.dictionary.blocks, codes, strict=True)
        return [block.reconstruct(code) for block, code in pairs]

    def preconditioner_after(self, codes: Codes) -> Codes | None:
        """Return the next round's `Penalty.preconditioner`."""
        return None

    def take_over(self, previous: "Solver", state: Codes, codes: Codes) -> Codes:
        """Convert the state of an earlier solver of this kind, which stands for `codes`."""
        return state

    def solve(self, signal: Tensor, state: Codes | None, steps: int) -> Codes:
        """Iterate over blocks of frames that fit the device's budget, unless they are tied."""
        state = state or self.dictionary.zeros(signal)
        budget = CPU_BLOCK_BYTES if signal.device.type == "cpu" else GPU_BLOCK_BYTES
        atoms = sum(block.count for block in self.dictionary.blocks)
        frame_bytes = len(signal) * atoms * 2 * signal.element_size()
        most = max(_FEWEST_BLOCK_FRAMES, budget // frame_bytes)
        if signal.shape[1] <= most or by_frame(self.lam) or self.prox is not None:
            return self.iterate(signal, state, steps)
        blocks = -(-signal.shape[1] // most)
        pieces = zip(*(part.tensor_split(blocks, dim=1) for part in (signal, *state)), strict=True)
        solved = [
            self.iterate(frames, [part.contiguous() for part in parts], steps)
            for frames, *parts in pieces
        ]
        return [torch.cat(parts, dim=1) for parts in zip(*solved, strict=True)]
