"""The paper's composite dictionary (equation 8), applied by blocks and never assembled."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.modes import may_be_kept, takes_gradients
from windfuse_torch.sparse.products import (
    Product,
    fitted,
    from_rows,
    real_form,
    times,
    times_conjugate,
    to_rows,
)
from windfuse_torch.sparse.projection import Projection

Codes = list[Tensor]  # One real (batch, T, 2, atoms) tensor for each block of atoms.
# A number, a tensor with no axes, or (batch or 1, T or 1, 1, all atoms or 1).
Lambda = float | Tensor
_ALIGNMENT = 4  # Bins. A GPU's fast products need rows of whole 16 bytes.
_LEAST_WEIGHT = 1e-24  # So that its root has a finite gradient.


Value = TypeVar("Value")


def detached(value: Value) -> Value:
    """Detach a tensor, and leave a number or None as it is."""
    return cast(Value, value.detach()) if isinstance(value, Tensor) else value


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the last axis, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=-1)


class Atoms:
    """A complex dictionary, (F, N) or (batch, F, N), prepared for products in `dtype`.

    Rows from `band` up must be zero, and are skipped: `synthesise` gives (batch, T, 2, width)
    rows, with `width` just over the band. `table` and `projection` take no batch.
    """

    def __init__(self, matrix: Tensor, dtype: torch.dtype, band: int | None = None) -> None:
        self.matrix = matrix
        self.dtype = dtype
        self.bins, self.count = matrix.shape[-2:]
        self.band = band or self.bins
        self.width = self.band + -self.band % _ALIGNMENT
        self._occupied = fitted(matrix.mT, self.width).mT
        real = real_form(self._occupied, dtype)
        self.synthesise = Product(real)
        self._adjoint = Product(real.mT)
        # Made at their first use. torch.compile cannot follow a `cached_property`.
        self._detached: Atoms | None = None
        self._gram: Tensor | None = None
        self._gram_factors: tuple[Product, Tensor] | None = None
        self._table: Tensor | None = None
        self._projection: Projection | None = None

    def detached(self) -> "Atoms":
        """Return the same atoms with no gradient, which have faster products."""
        if not takes_gradients(self.matrix):
            return self
        if self._detached is None:
            self._detached = Atoms(self.matrix.detach(), self.dtype, self.band)
        return self._detached

    @property
    def gram(self) -> Tensor:
        """D Dᴴ, (..., F, F)."""
        if self._gram is None:
            with self._for_keeping():
                self._gram = self._over_all_bins(self._occupied @ self._occupied.mH)
        return self._gram

    def weighted_gram(self, weights: Tensor) -> Tensor:
        """Return D W Dᴴ, (batch, F, F), for each atom's weight, (batch, 1, 1, N)."""
        if self._gram_factors is None:
            with self._for_keeping():
                adjoint = to_rows(self._occupied.mH)
                exact = adjoint.dtype == self.dtype
                full = (
                    self.synthesise if exact else Product(real_form(self._occupied, adjoint.dtype))
                )
                self._gram_factors = full, adjoint
        product, adjoint = self._gram_factors
        return self._over_all_bins(from_rows(product(adjoint * weights)))

    def _over_all_bins(self, gram: Tensor) -> Tensor:
        empty = self.bins - self.width
        return pad(gram, (0, empty, 0, empty)) if empty > 0 else gram[..., : self.bins, : self.bins]

    def _for_keeping(self) -> AbstractContextManager[object]:
        """Constant atoms are kept, and a later call could not take gradients in inference mode."""
        return torch.inference_mode(False) if may_be_kept(self.matrix) else nullcontext()

    @property
    def table(self) -> Tensor:
        """Each atom as a (2, size) row, padded to whole vectors of 16."""
        if self._table is None:
            self._table = pad(to_rows(self.matrix[: self.band]), (0, -self.band % 16)).contiguous()
        return self._table

    @property
    def projection(self) -> Projection:
        if self._projection is None:
            with self._for_keeping():
                self._projection = Projection(self.matrix, self.dtype, self.band)
        return self._projection

    def reconstruct(self, code: Tensor) -> Tensor:
        """Return D C as (batch, T, 2, F) rows in full precision."""
        return fitted(self.synthesise(code), self.bins).to(self.matrix.real.dtype)

    def analyse(self, rows: Tensor) -> Tensor:
        """Return Dᴴ times rows that end anywhere above the band, in the type of the products."""
        return self._adjoint(fitted(rows[..., : self.width].to(self.dtype), self.width))


class Channel(NamedTuple):
    """One microphone or sensor, which receives the shared atoms and a noise of its own."""

    weight: float | Tensor = 1.0  # Of its squared error. A tensor has no axes, or is (batch, F).
    rtf: Tensor | None = None  # H, (batch, F), from the shared atoms. None stands for 1.
    noise: Atoms | None = None

    def detached(self) -> "Channel":
        return Channel(
            detached(self.weight), detached(self.rtf), self.noise and self.noise.detached()
        )


class Composite:
    """The dictionary of all channels: a block of shared atoms, and a block for each one's noise.

    Signals are real (batch, T, 2, channels * F) rows, not yet weighted.

    Attributes:
        weights: of each row's squared error, (batch or 1, 1, 1, channels * F)
        roots: their square roots, as (batch or 1, channels, F)
        plain: whether it is one full-band dictionary as it stands, with no weights and no H
    """

    def __init__(self, shared: Atoms, channels: Sequence[Channel] = ()) -> None:
        self.shared = shared
        self.plain = not channels and shared.band == shared.bins
        self.channels = channels = list(channels) or [Channel()]
        self.blocks = [shared, *(each.noise for each in channels if each.noise is not None)]
        self.counts = [block.count for block in self.blocks]
        self.rtf_rows = [
            None if each.rtf is None else to_rows(each.rtf[..., None]) for each in channels
        ]
        ones = shared.matrix.real.new_ones(1, shared.bins)
        weights = torch.stack(torch.broadcast_tensors(*(c.weight * ones for c in channels)), dim=1)
        self.weights = weights.flatten(1)[:, None, None]
        self.roots = weights.clamp_min(_LEAST_WEIGHT).sqrt()

    def detached(self) -> "Composite":
        channels = [] if self.plain else [each.detached() for each in self.channels]
        return Composite(self.shared.detached(), channels)

    def weighted(self, signal: Tensor) -> Tensor:
        """Return the rows that `dense` is to fit."""
        return signal if self.plain else signal * self.roots.flatten(1)[:, None, None]

    def by_block(self, values: Tensor) -> Codes:
        """Split values that broadcast to (batch, T, 1, all atoms)."""
        return list(values.expand(*values.shape[:-1], sum(self.counts)).split(self.counts, -1))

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
        return joined(mixtures)

    def analyse(self, signal: Tensor) -> Codes:
        """Apply the adjoint of `synthesise`. The result has the products' type."""
        shared = None
        noises = []
        parts = signal.split(self.shared.bins, dim=-1)
        for channel, rtf, part in zip(self.channels, self.rtf_rows, parts, strict=True):
            returned = part if rtf is None else times_conjugate(part, rtf)
            shared = returned if shared is None else shared + returned
            if channel.noise is not None:
                noises.append(channel.noise.analyse(part))
        assert shared is not None
        return [self.shared.analyse(shared), *noises]

    def descent(self, signal: Tensor, codes: Codes) -> Codes:
        """Return Dᴴ (S − DC), weighted, which is minus the gradient of the squared error."""
        if self.plain:
            return self.analyse(signal - self.shared.synthesise(codes[0])[..., : self.shared.bins])
        return self.analyse((signal - self.synthesise(codes)) * self.weights)

    def gains(self) -> Tensor:
        """Return the weighted path of the shared atoms to each channel, (batch, channels, F)."""
        ones = self.shared.matrix.new_ones(1, self.shared.bins)
        paths = [ones if each.rtf is None else each.rtf for each in self.channels]
        return self.roots * torch.stack(torch.broadcast_tensors(*paths), dim=1)

    def block_grams(self, preconditioner: Codes | None) -> list[Tensor]:
        """Return each block's D W Dᴴ, (batch or 1, F, F). W is the identity by default."""
        if preconditioner is None:
            return [block.gram.reshape(-1, block.bins, block.bins) for block in self.blocks]
        return list(map(Atoms.weighted_gram, self.blocks, preconditioner))

    def dense(self) -> Tensor:
        """Assemble the weighted dictionary, (batch, channels * F, atoms), as the paper does."""
        bins = self.shared.bins
        if self.plain:
            return self.shared.matrix.reshape(-1, bins, self.shared.count)
        gains = self.gains()
        columns = [(gains[..., None] * self.shared.matrix.unsqueeze(-3)).flatten(1, 2)]
        for index, channel in enumerate(self.channels):
            if channel.noise is not None:
                margins = (0, 0, index * bins, (len(self.channels) - index - 1) * bins)
                column = pad(self.roots[:, index, :, None] * channel.noise.matrix, margins)
                columns.append(column.expand(len(gains), -1, -1))
        return torch.cat(columns, dim=-1)

    def cost(self, signal: Tensor, codes: Codes, lam: Lambda) -> Tensor:
        """Return ½‖S − DC‖² + λ‖C‖₁ for each batch item."""
        error = ((signal - self.synthesise(codes)).square() * self.weights).sum((1, 2, 3))
        sizes = joined([torch.hypot(*code.split(1, -2)) for code in codes])
        return 0.5 * error + (lam * sizes).sum((1, 2, 3))
