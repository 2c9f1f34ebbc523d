"""The paper's composite dictionary (equation 8), applied by blocks and never assembled."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.modes import is_constant, takes_gradients
from windfuse_torch.functional.products import (
    Product,
    from_rows,
    real_form,
    times,
    times_conjugate,
    to_rows,
)
from windfuse_torch.functional.solvers.projection import Projection

Codes = list[Tensor]  # One real (batch, T, 2, atoms) tensor for each block of atoms.
# A number, a tensor with no axes, or for a single block (batch, T or 1, 1, atoms or 1).
Lambda = float | Tensor


Value = TypeVar("Value")


def detached(value: Value) -> Value:
    """Detach a tensor, and leave a number or None as it is."""
    return cast(Value, value.detach()) if isinstance(value, Tensor) else value


class Atoms:
    """A complex dictionary, (F, N) or (batch, F, N), prepared for products in `dtype`.

    Rows from `band` up must be zero, and are skipped. `table` and `projection` take no batch.
    """

    def __init__(self, matrix: Tensor, dtype: torch.dtype, band: int | None = None) -> None:
        self.matrix = matrix
        self.dtype = dtype
        self.bins, self.count = matrix.shape[-2:]
        self.band = band or self.bins
        real = real_form(matrix[..., : self.band, :], dtype)
        self.synthesise = Product(real)
        self.analyse = Product(real.mT)

    def detached(self) -> "Atoms":
        """Return the same atoms with no gradient, which have faster products."""
        return self._detached if takes_gradients(self.matrix) else self

    @cached_property
    def _detached(self) -> "Atoms":
        return Atoms(self.matrix.detach(), self.dtype, self.band)

    @cached_property
    def gram(self) -> Tensor:
        """Return D Dᴴ, (..., F, F)."""
        occupied = self.matrix[..., : self.band, :]
        empty = self.bins - self.band
        return pad(occupied @ occupied.mH, (0, empty, 0, empty))

    def weighted_gram(self, weights: Tensor) -> Tensor:
        """Return D W Dᴴ, (batch, F, F), for each atom's weight, (batch, 1, 1, N)."""
        product, adjoint = self._gram_factors
        empty = self.bins - self.band
        return pad(from_rows(product(adjoint * weights)), (0, empty, 0, empty))

    @cached_property
    def _gram_factors(self) -> tuple[Product, Tensor]:
        """Return D, in full precision, and Dᴴ as rows."""
        occupied = self.matrix[..., : self.band, :]
        with self._for_keeping():
            adjoint = to_rows(occupied.mH)
            if adjoint.dtype == self.dtype:
                return self.synthesise, adjoint
            return Product(real_form(occupied, adjoint.dtype)), adjoint

    def _for_keeping(self) -> AbstractContextManager[object]:
        """Constant atoms are kept, and a later call could not take gradients in inference mode."""
        return torch.inference_mode(False) if is_constant(self.matrix) else nullcontext()

    @cached_property
    def table(self) -> Tensor:
        """Return each atom as a (2, width) row, padded to whole vectors of 16."""
        return pad(to_rows(self.matrix[: self.band]), (0, -self.band % 16)).contiguous()

    @cached_property
    def projection(self) -> Projection:
        with self._for_keeping():
            return Projection(self.matrix, self.dtype, self.band)

    def reconstruct(self, code: Tensor) -> Tensor:
        """Return D C as (batch, T, 2, F) rows in the code's type."""
        rows = self.synthesise(code).to(code.dtype)
        return rows if self.band == self.bins else pad(rows, (0, self.bins - self.band))


class Channel(NamedTuple):
    """One microphone or sensor, which receives the shared atoms and a noise of its own."""

    weight: float | Tensor = 1.0  # Of its squared error. A tensor has no axes.
    rtf: Tensor | None = None  # H, (batch, F), from the shared atoms. None stands for 1.
    noise: Atoms | None = None

    def detached(self) -> "Channel":
        return Channel(
            detached(self.weight), detached(self.rtf), self.noise and self.noise.detached()
        )


class Composite:
    """The dictionary of all channels: a block of shared atoms, and a block for each one's noise.

    Signals are real (batch, T, 2, channels * F) rows, not yet weighted.
    """

    def __init__(self, shared: Atoms, channels: Sequence[Channel] = (Channel(),)) -> None:
        self.shared = shared
        self.channels = list(channels)
        self.blocks = [shared, *(each.noise for each in channels if each.noise is not None)]
        self.counts = [block.count for block in self.blocks]
        self.rtf_rows = [
            None if each.rtf is None else to_rows(each.rtf[..., None]) for each in channels
        ]
        ones = shared.matrix.real.new_ones(shared.bins)
        self.weights = torch.cat([each.weight * ones for each in channels])

    def detached(self) -> "Composite":
        return Composite(self.shared.detached(), [each.detached() for each in self.channels])

    def zeros(self, signal: Tensor) -> Codes:
        return [signal.new_zeros(*signal.shape[:-1], block.count) for block in self.blocks]

    def synthesise(self, codes: Codes) -> Tensor:
        """Return D C, not weighted."""
        shared = self.shared.reconstruct(codes[0])
        noises = iter(codes[1:])
        mixtures = []
        for channel, rtf in zip(self.channels, self.rtf_rows, strict=True):
            part = shared if rtf is None else times(shared, rtf)
            if channel.noise is not None:
                part = part + channel.noise.reconstruct(next(noises))
            mixtures.append(part)
        return mixtures[0] if len(mixtures) == 1 else torch.cat(mixtures, dim=-1)

    def analyse(self, signal: Tensor) -> Codes:
        """Apply the adjoint of `synthesise`. The result has the products' type."""
        shared = None
        noises = []
        parts = signal.split(self.shared.bins, dim=-1)
        for channel, rtf, part in zip(self.channels, self.rtf_rows, parts, strict=True):
            returned = part if rtf is None else times_conjugate(part, rtf)
            shared = returned if shared is None else shared + returned
            if channel.noise is not None:
                noises.append(channel.noise.analyse(part[..., : channel.noise.band]))
        assert shared is not None
        return [self.shared.analyse(shared[..., : self.shared.band]), *noises]

    def descent(self, signal: Tensor, codes: Codes) -> Codes:
        """Return Dᴴ (S − DC), weighted, which is minus the gradient of the squared error."""
        return self.analyse((signal - self.synthesise(codes)) * self.weights)

    def gains(self) -> Tensor:
        """Return the weighted path of the shared atoms to each channel, (batch, channels, F)."""
        ones = self.shared.matrix.new_ones(1, self.shared.bins)
        paths = [c.weight**0.5 * (ones if c.rtf is None else c.rtf) for c in self.channels]
        return torch.stack(torch.broadcast_tensors(*paths), dim=1)

    def block_grams(self, preconditioner: Codes | None) -> list[Tensor]:
        """Return each block's D W Dᴴ, (batch or 1, F, F). W is the identity by default."""
        if preconditioner is None:
            return [block.gram.reshape(-1, block.bins, block.bins) for block in self.blocks]
        return list(map(Atoms.weighted_gram, self.blocks, preconditioner))

    def gram(self, preconditioner: Codes | None = None) -> Tensor:
        """Return the same for the weighted whole, (batch, channels * F, channels * F)."""
        gains = self.gains().flatten(1)
        count = len(self.channels)
        bins = self.shared.bins
        shared, *noises = self.block_grams(preconditioner)
        gram = gains[:, :, None] * shared.repeat(1, count, count) * gains[:, None].conj()
        for index, channel in enumerate(self.channels):
            if channel.noise is not None:
                own = slice(index * bins, (index + 1) * bins)
                gram[:, own, own].add_(channel.weight * noises.pop(0))
        return gram

    def dense(self) -> Tensor:
        """Assemble the weighted dictionary, (batch, channels * F, atoms), as the paper does."""
        gains = self.gains()
        bins = self.shared.bins
        columns = [(gains[..., None] * self.shared.matrix.unsqueeze(-3)).flatten(1, 2)]
        for index, channel in enumerate(self.channels):
            if channel.noise is not None:
                margins = (0, 0, index * bins, (len(self.channels) - index - 1) * bins)
                column = pad(channel.weight**0.5 * channel.noise.matrix, margins)
                columns.append(column.expand(len(gains), -1, -1))
        return torch.cat(columns, dim=-1)

    def cost(self, signal: Tensor, codes: Codes, lam: Lambda) -> Tensor:
        """Return ½‖S − DC‖² + λ‖C‖₁ for each batch item."""
        error = ((signal - self.synthesise(codes)).square() * self.weights).sum((1, 2, 3))
        sizes = [torch.hypot(*code.split(1, -2)) for code in codes]
        return 0.5 * error + torch.stack([(lam * size).sum((1, 2, 3)) for size in sizes]).sum(0)
