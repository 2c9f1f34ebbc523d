"""`sparse_code` forward and back, beside the plain FISTA that a user would write in torch.

The problem is the acoustic channel of a noisy clip and the shipped speech dictionary. The loss is
the energy of the fit DC, and the signal, the dictionary and λ all take gradients.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.benchmark.solving import fewest_steps, follow
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.functional import sparse_code, stft
from windfuse_torch.fusion.alternation import DEFAULT_LAMBDA
from windfuse_torch.storage import LEVELS, load_parts

Coder = Callable[[Tensor, Tensor, Tensor], Tensor]  # From S, D and λ to the code.
_TIMED_STEPS = 30  # Of an unrolled FISTA, whose whole graph would take gigabytes.
_SAMPLED_FRAMES = 16  # One in so many, for the errors of the gradients.


def plain_fista(signal: Tensor, dictionary: Tensor, lam: Tensor, step: float) -> Iterator[Tensor]:
    """Yield the code after each step of the textbook algorithm."""
    code = ahead = signal.new_zeros(*signal.shape[:-2], dictionary.shape[1], signal.shape[-1])
    for index in count():
        moved = ahead + step * (dictionary.mH @ (signal - dictionary @ ahead))
        previous, code = code, moved.sgn() * (moved.abs() - step * lam).relu()
        ahead = code + index / (index + 3) * (code - previous)
        yield code


def _problem(setup: Setup) -> tuple[Tensor, Tensor, Tensor]:
    """Return S at the coding level, D and λ."""
    spectra = stft(setup.clip()[None], keep_offset=False)
    levels = spectra.real.new_tensor(list(LEVELS.values()))
    signal = BlockStatistics().admit(spectra, levels)[0, 0].contiguous()
    pairs = load_parts(None, ["speech"])[0].dictionaries["speech"].to(setup.device)
    return signal, torch.view_as_complex(pairs), levels.new_tensor(DEFAULT_LAMBDA)


@torch.enable_grad()
def _gradients(coder: Coder, *problem: Tensor) -> tuple[Tensor, ...]:
    signal, dictionary, lam = (each.detach().requires_grad_() for each in problem)
    loss = (dictionary @ coder(signal, dictionary, lam)).abs().square().sum()
    return torch.autograd.grad(loss, (signal, dictionary, lam))


def _saved_megabytes(coder: Coder, *problem: Tensor) -> float:
    """Return the memory that autograd keeps for the backward pass."""
    sizes: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        _gradients(coder, *problem)
    return sum(sizes.values()) / 1e6


def against_plain_fista(setup: Setup) -> Table:
    """Time each solver, forward and back, with the steps that end within 1 % of the best cost."""
    signal, dictionary, lam = problem = _problem(setup)
    step = float(torch.linalg.matrix_norm(dictionary, 2)) ** -2
    best_code = sparse_code(*problem, solver="adaptive", steps=10 if setup.quick else 200)
    best = paper.cost(signal, dictionary, best_code, lam)

    def close(code: Tensor) -> bool:
        return paper.cost(signal, dictionary, code, lam) <= 1.01 * best

    def seconds(coder: Coder, repeats: int = 2) -> float:
        return setup.seconds(partial(_gradients, coder, *problem), repeats)

    plain_steps = follow(setup, plain_fista(*problem, step), close)[0]
    most = 10 if setup.quick else plain_steps * 5 // 4
    costs = sparse_code(*problem, solver="fista", steps=most, return_costs=True)[1]
    fista_steps = int((costs > 1.01 * best).sum()) + 1
    admm_steps = fewest_steps(setup, lambda steps: sparse_code(*problem, steps=steps), close)
    timed = 2 if setup.quick else _TIMED_STEPS

    def plain(*inputs: Tensor) -> Tensor:
        signal, dictionary, lam = inputs
        return next(islice(plain_fista(signal, dictionary, lam, step), timed - 1, None))

    fista = partial(sparse_code, solver="fista")
    admm = partial(sparse_code, steps=admm_steps or 1)
    plain_seconds = seconds(plain) * plain_steps / timed
    unrolled_fista = seconds(partial(fista, steps=timed)) * fista_steps / timed
    implicit_fista = seconds(partial(fista, steps=fista_steps, gradient="implicit"), 1)
    fista_steps = fista_steps if fista_steps <= most else 0
    rows = {
        f"plain FISTA, unrolled; scaled from {timed} steps": (plain_steps, plain_seconds),
        f"fista, unrolled; scaled from {timed} steps": (fista_steps, unrolled_fista),
        "fista, implicit": (fista_steps, implicit_fista),
        "admm, unrolled": (admm_steps, seconds(admm)),
        "admm, implicit": (admm_steps, seconds(partial(admm, gradient="implicit"))),
    }
    return [["forward and back", "steps", "seconds", "times plain"]] + [
        [name, str(steps), f"{time:.2f}", f"{plain_seconds / time:.1f}" if steps else "not reached"]
        for name, (steps, time) in rows.items()
    ]


def implicit_against_unrolled(setup: Setup) -> Table:
    """Compare the two kinds of gradient for `admm`, in time, memory and error."""
    signal, dictionary, lam = problem = _problem(setup)
    sample = signal[:, ::_SAMPLED_FRAMES], dictionary, lam
    steps = 3 if setup.quick else 100
    converged = partial(sparse_code, solver="adaptive", steps=10 * steps, gradient="implicit")
    in_float64 = (each.to(torch.complex128) for each in sample[:2])
    exact = _gradients(converged, *in_float64, lam.double())
    kinds = "unrolled", "implicit"
    coders = {kind: partial(sparse_code, steps=steps, gradient=kind) for kind in kinds}
    work = {kind: partial(_gradients, coder, *problem) for kind, coder in coders.items()}
    seconds = setup.medians(work, 3)
    table = [[f"{steps} steps of admm", "seconds", "share", "kept MB", "error: S", "D", "lambda"]]
    for kind, coder in coders.items():
        pairs = zip(_gradients(coder, *sample), exact, strict=True)
        errors = [f"{(found - wanted).norm() / wanted.norm():.2%}" for found, wanted in pairs]
        times = f"{seconds[kind]:.2f}", f"{seconds[kind] / seconds['unrolled']:.2f}"
        table.append([kind, *times, f"{_saved_megabytes(coder, *problem):.0f}", *errors])
    return table
