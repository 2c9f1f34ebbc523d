"""Dictionary training: the paper's Algorithm 1, tuned.

It minimises (4),  ½‖S − DC‖² + λ‖C‖₁  over the codes C and the unit-norm atoms D, by turns:
a few warm-started steps of sparse coding, then  D = S Cᴴ (C Cᴴ)⁻¹,  the method of optimal
directions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.dsp.spectral import power
from windfuse_torch.errors import WindFuseError
from windfuse_torch.sparse.checks import (
    check_count,
    check_floats,
    check_lambda,
    describe,
)
from windfuse_torch.sparse.composite import Atoms, Codes, Composite
from windfuse_torch.sparse.products import product_dtype, to_rows
from windfuse_torch.sparse.scaling import peak
from windfuse_torch.sparse.solvers.admm import Admm
from windfuse_torch.sparse.solvers.base import Penalty
from windfuse_torch.sparse.solvers.table import solver_named

WARM_START_BYTES = 768 << 20  # Codes beyond this budget are solved afresh in each update.
_COLD_START = 3  # Times as many steps, for ADMM with no codes to start from.
_STEPS = {"adaptive": 4, "admm": 4, "fista": 100, "paper": 1000}
_OVERSHOOT = 2.0  # How far an update goes, as a multiple of the way to the least-squares solution.
# Of the diagonal of C Cᴴ, which is nearly singular for few or similar frames. It also covers the
# rounding of bfloat16, of whose epsilon it is four times.
_DAMPING = 2**-5
_COST_RISE = 1.002  # A cost that rises by more than this factor doubles the solver's steps,
_MOST_EFFORT = 8  # up to this multiple.
_CPU_BLOCK_FRAMES = 512
_GPU_BLOCK_FRAMES = 16_384
_AUDIBLE = 1e-4  # Of the mean energy. A fainter frame does not become an atom.
_JITTER = 0.3  # Relative, on atoms that start from the same frame.
_USUAL_COHERENCE = 30  # The mean over atoms of Σ |dᵢᴴ dⱼ|², up to which the usual penalty serves.


class DictionaryUpdate(NamedTuple):
    """The result of one update: its number, from 1, and the (F, N) dictionary.

    `cost` per frame and `density`, the share of non-zero codes, are from before the update.
    """

    number: int
    dictionary: Tensor
    cost: float
    density: float


@torch.no_grad()
def learn_dictionary(
    frames: Tensor,
    atoms: int = 1000,
    lam: float | None = None,
    *,
    updates: int = 25,
    solver: str = "admm",
    steps: int | None = None,
    precision: str = "auto",
    seed: int = 0,
    resume: DictionaryUpdate | None = None,
) -> Iterator[DictionaryUpdate]:
    """Alternate sparse coding and least-squares dictionary updates, and yield each result.

    Args:
        frames: (F, T) training spectra, complex or real
        atoms: N; each result holds an (F, N) dictionary of that kind, with unit-norm columns
        lam: λ, by default F^-0.5
        steps: solver steps per update, each warm-started from the last update's codes
        resume: an earlier result to go on from
    """
    check_floats("frames", frames)
    if frames.ndim != 2 or not frames.numel():
        raise WindFuseError(f"frames must be (F, T) and not empty, got {describe(frames)}")
    kind = solver_named(solver)
    lam = len(frames) ** -0.5 if lam is None else lam
    steps = _STEPS[solver] if steps is None else steps
    check_lambda(lam)
    for name, count in (("atoms", atoms), ("updates", updates), ("steps", steps)):
        check_count(name, count)
    real = not frames.is_complex()
    unit = float(peak(frames, (0, 1)))  # At this scale, no square leaves the range of float32.
    frames = frames.to(torch.promote_types(frames.dtype, torch.complex64)) / unit
    given_lam, lam = lam, float(lam) / unit

    def result(number: int, dictionary: Tensor, cost: float, density: float) -> DictionaryUpdate:
        if not density:
            largest = unit * energy.max() ** 0.5
            raise WindFuseError(
                f"lambda={given_lam:g} makes every code zero, so there is nothing to learn from; "
                f"it must be well under the frames' norms, of up to {largest:.3g}"
            )
        dictionary = dictionary.real.contiguous() if real else dictionary
        return DictionaryUpdate(number, dictionary, cost * unit**2, density)

    blocks = frames.split(_CPU_BLOCK_FRAMES if frames.is_cpu else _GPU_BLOCK_FRAMES, dim=1)
    energy = torch.cat([power(block).sum(0) for block in blocks])
    if not energy.isfinite().all() or not energy.any():
        raise WindFuseError("the training data is silent, or holds NaN or infinite values")
    audible = (energy > _AUDIBLE * energy.mean()).nonzero()[:, 0]

    def fresh_atoms(number: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed * 100_003 + number)
        order = torch.randperm(len(audible), generator=generator, device="cpu")
        order = order[torch.arange(atoms, device="cpu") % len(audible)].to(frames.device)
        chosen = _unit(frames[:, audible[order]])
        if atoms > len(audible):  # Copies of one frame would stay copies.
            jitter = torch.randn(
                chosen.shape, generator=generator, dtype=chosen.dtype, device="cpu"
            )
            jitter = (jitter.real if real else jitter).to(chosen.device)
            chosen = _unit(chosen * (1 + _JITTER * jitter))
        return chosen

    dictionary = resume.dictionary.to(frames) if resume else fresh_atoms(0)
    numbers = range(resume.number + 1 if resume else 1, updates + 1)
    if solver == "paper":
        results = paper.train_dictionary(frames, dictionary, lam, steps)
        for number, (code, updated) in zip(numbers, results, strict=False):
            density = code.count_nonzero().item() / code.numel()
            mean_cost = paper.cost(frames, dictionary, code, lam) / frames.shape[1]
            yield result(number, updated, mean_cost, density)
            dictionary = updated
        return
    dtype = product_dtype(precision if issubclass(kind, Admm) else "float32", frames)
    scale = energy.mean().sqrt()[None]
    states: dict[int, Codes] = {}
    effort = 1
    last_cost = resume.cost / unit**2 if resume else math.inf
    kept = WARM_START_BYTES // (blocks[0].shape[1] * atoms * frames.element_size())
    for number in numbers:
        composite = Composite(Atoms(dictionary, dtype))
        engine = kind(composite, lam, scale, Penalty(_penalty_factor(composite.shared)))
        moments = _Moments(dictionary, dtype)
        cost = energy.new_zeros(1)
        for index, block in enumerate(blocks):
            rows = to_rows(block[None])
            cold = issubclass(kind, Admm) and index not in states
            state = engine.solve(rows, states.get(index), steps * max(effort, _COLD_START * cold))
            if index < kept:
                # In place, or the long-lived states would fragment the heap.
                states.setdefault(index, [torch.empty_like(state[0])])[0].copy_(state[0])
            codes = engine.codes(state)
            cost += composite.cost(rows, codes, lam)
            moments.add(rows[0], codes[0][0])
        best = moments.best_dictionary(dictionary)
        if number < updates:
            # Going past the minimiser makes up for codes that have not converged.
            best = torch.lerp(dictionary, best, _OVERSHOOT)
        dictionary = torch.where(moments.uses > 0, _unit(best), fresh_atoms(number))
        total = frames.shape[1]
        density = moments.uses.sum().item() / (atoms * total)
        mean_cost = cost.item() / total
        if mean_cost > _COST_RISE * last_cost:
            # With converged codes the cost cannot rise, so these had too few steps.
            effort = min(2 * effort, _MOST_EFFORT)
        last_cost = mean_cost
        yield result(number, dictionary, mean_cost, density)


def _penalty_factor(atoms: Atoms) -> float:
    """Return the factor on ADMM's penalty, which is over 1 for coherent atoms such as wind's.

    With the usual one their codes lag far behind the fit, and training diverges.
    """
    coherence = power(atoms.gram).sum().item() / atoms.count
    return max(1.0, coherence / _USUAL_COHERENCE) ** 0.75


def _unit(columns: Tensor) -> Tensor:
    return columns / power(columns).sum(0).sqrt().clamp_min(1e-20)


class _Moments:
    """Sums C Cᴴ and (S − DC) Cᴴ over blocks of frames."""

    def __init__(self, dictionary: Tensor, dtype: torch.dtype) -> None:
        bins, atoms = dictionary.shape
        self.dtype = dtype
        self.atoms = Atoms(dictionary, dictionary.real.dtype)
        self.gram = dictionary.real.new_zeros(2, atoms, atoms)
        self.cross = dictionary.real.new_zeros(2 * bins, 2 * atoms)
        self.uses = dictionary.real.new_zeros(atoms)

    def add(self, rows: Tensor, code: Tensor) -> None:
        """Add (T, 2, F) frames and their (T, 2, N) codes."""
        error = (rows - self.atoms.reconstruct(code)).to(self.dtype)
        self.uses += (code[:, 0].abs() + code[:, 1].abs()).sign().sum(0)
        code = code.to(self.dtype)
        stacked = code.flatten(0, 1)
        self.gram[0] += stacked.T @ stacked
        self.gram[1] += code[:, 1].T @ code[:, 0]
        self.cross += error.flatten(1).T @ code.flatten(1)

    def best_dictionary(self, dictionary: Tensor) -> Tensor:
        """Return S Cᴴ (C Cᴴ)⁻¹ (line 4), as a damped correction to the present dictionary.

        In this form rounding and damping slow the update but do not move its fixed point.
        """
        gram = torch.complex(self.gram[0], self.gram[1] - self.gram[1].T)
        (rr, ri), (ir, ii) = (half.chunk(2, dim=1) for half in self.cross.chunk(2))
        diagonal = self.gram[0].diagonal()
        damping = _DAMPING * diagonal + 1e-7 * diagonal.mean() + 1e-20
        cross = torch.complex(rr + ii, ir - ri)
        correction: Tensor = torch.linalg.solve(gram + damping.diag(), cross, left=False)
        return dictionary + correction
