"""Implicit differentiation: the gradient of the solution, whatever steps led to it.

Under a small change of S, D or λ, the zero codes stay zero. The others, with u = c / |c|, keep
the optimality condition

    g = Dᴴ (S − D c) − λ u = 0

So they move by  A⁻¹ dg,  where dg is the change of g at a fixed code, and A is the cost's Hessian:

    A v = Dᴴ D v + (λ / |c|) (v − u Re(ū v))

Autograd gives dg, and conjugate gradients apply A⁻¹, each frame on its own. A code that has not
converged can use more atoms than are independent, which makes A singular. So A is damped by
δ = ‖g‖ / ‖c‖, as in the Levenberg-Marquardt method; that vanishes at the solution.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.spectral import power
from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import on_host, without_autocast
from windfuse_torch.sparse.composite import Codes, Composite, Lambda, detached
from windfuse_torch.sparse.products import times, times_conjugate
from windfuse_torch.sparse.solvers.base import Solver
from windfuse_torch.sparse.thresholding import magnitude

_ROUNDING = 10  # A residual that has fallen to this many times the type's epsilon is solved.
_FEWEST_STEPS = 30  # Of conjugate gradients. They match the accuracy of a solver's default steps.


def gradient_steps_for(kind: type[Solver], steps: int) -> int:
    """Return the steps of conjugate gradients that suit so many steps of a solver."""
    return max(_FEWEST_STEPS, _FEWEST_STEPS * steps // kind.default_steps)


def with_implicit_gradient(
    dictionary: Composite, lam: Lambda, signal: Tensor, codes: Codes, steps: int
) -> Codes:
    """Return constant `codes`, as a function of the problem that they solve.

    Args:
        signal: (batch, T, 2, channels * F) rows
        steps: the most steps of conjugate gradients
    """
    code = torch.cat(codes, -1)
    condition = torch.cat(dictionary.descent(signal, codes), -1) - lam * (code / magnitude(code))
    hessian = _Hessian(dictionary.detached(), detached(lam), code, condition.detach(), steps)
    move = _Move.apply(condition, hessian)
    return list(map(torch.add, codes, move.split(dictionary.counts, -1)))


class _Hessian:
    """A + δ I, at a code and its g. These and all vectors are (batch, T, 2, all atoms) rows.

    It works on ū v, whose real part changes the codes' sizes and whose imaginary part their phases.
    Otherwise the huge λ / |c| of a code near zero would carry rounding from the one to the other.
    """

    def __init__(
        self, dictionary: Composite, lam: Lambda, code: Tensor, condition: Tensor, steps: int
    ) -> None:
        self.dictionary = dictionary
        self.steps = steps
        size = magnitude(code)
        active = (code != 0).any(-2, keepdim=True).to(code.dtype)
        self.phase = code / size  # u, and 0 where the code is.
        curvature = pad(active * lam / size, (0, 0, 1, 0))  # Of λ|c|.
        energies = power(dictionary.dense()).sum(-2)[:, None, None].clamp_min(1e-30)
        # The inverse of A with only the diagonal of DᴴD.
        self.preconditioner = 1 / (energies + curvature)
        violation = _inner(active * condition, condition)
        damping = (violation / _inner(code, code).clamp_min(1e-30)).sqrt()
        self.damped_curvature = curvature + damping

    def _product(self, turned: Tensor) -> Tensor:
        """Map ū v to ū (A + δ I) v."""
        dictionary = self.dictionary
        vector = times(turned, self.phase)
        fit = dictionary.synthesise(list(vector.split(dictionary.counts, -1)))
        from_error = torch.cat(dictionary.analyse(fit * dictionary.weights), -1)
        return times_conjugate(from_error, self.phase) + self.damped_curvature * turned

    def solve(self, target: Tensor) -> Tensor:
        """Return (A + δ I)⁻¹ `target` on the non-zero codes, by conjugate gradients."""
        limits = torch.finfo(target.dtype)
        residual = times_conjugate(target, self.phase)
        # At unit size, so that the squares of a faint gradient do not underflow.
        unit = residual.abs().amax((-2, -1), keepdim=True).clamp_min(limits.tiny)
        residual = residual / unit
        solution = torch.zeros_like(residual)
        direction = self.preconditioner * residual
        error = _inner(residual, direction)
        rounding = error * (_ROUNDING * limits.eps) ** 2
        for _ in range(self.steps):
            image = self._product(direction)
            curvature = _inner(direction, image)
            unsolved = (error > rounding) & (curvature > 0)
            if on_host(unsolved) and not unsolved.any():
                break
            length = torch.where(unsolved, error / curvature, 0)
            solution = torch.addcmul(solution, length, direction)
            residual = torch.addcmul(residual, length, image, value=-1)
            descent = self.preconditioner * residual
            previous_error, error = error, _inner(residual, descent)
            momentum = torch.where(unsolved, error / previous_error, 0)
            direction = torch.addcmul(descent, momentum, direction)
        return times(solution * unit, self.phase)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """Return Re(leftᴴ right) for each frame, (batch, T, 1, 1)."""
    return (left * right).sum((-2, -1), keepdim=True)


class _Move(torch.autograd.Function):
    """Zero, with the derivative A⁻¹ with respect to g."""

    generate_vmap_rule = True

    @staticmethod
    def forward(condition: Tensor, hessian: _Hessian) -> Tensor:
        return torch.zeros_like(condition)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Hessian], output: Tensor) -> None:
        condition, ctx.hessian = inputs
        ctx.save_for_backward(condition)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with torch.no_grad(), without_autocast(gradient.device):
            solution = ctx.hessian.solve(gradient)
        return _FirstOrderOnly.apply(solution, gradient, *ctx.saved_tensors), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        solution: Tensor = ctx.hessian.solve(tangent)  # A is symmetric.
        return solution


class _FirstOrderOnly(torch.autograd.Function):
    """Passes a gradient on, and refuses to differentiate it: A's own change would be missing."""

    generate_vmap_rule = True

    @staticmethod
    def forward(solution: Tensor, *sources: Tensor) -> Tensor:
        return solution.view_as(solution)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise WindFuseError('second derivatives need gradient="unrolled", got "implicit"')

    jvp = backward
