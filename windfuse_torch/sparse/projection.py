"""The projection of a code c and a spectrum s on the constraint s = D c.

    (c′, s′) = argmin ‖c′ − c‖² + Σ |s′ − s|² / σ   subject to s′ = D c′
    c′ = c + Dᴴ e,   s′ = s − σ e,   with e = (D Dᴴ + diag σ)⁻¹ (s − D c)

It does not involve H, so it is factorised once for a dictionary.
"""

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.sparse.products import ComplexProduct, from_pairs

_PRECONDITIONER_SCALE = 0.15  # σ, over the norm of the dictionary's row in that bin.
_FAINT_ROW = 1e-4  # Under this energy, a row's σ falls faster than its norm.
_DIAGONAL_LOADING = 1e-6


class Projection:
    """The projection for one complex (F, N) dictionary, with products in `dtype`.

    Rows from `band` up must be zero, and are skipped: spectra are (frames, band).

    Attributes:
        preconditioner: σ, (F,). It follows the atoms' size in a bin, so all bins converge alike
        energy_shares: (band, N), the share of each atom's energy that lies in each bin
    """

    def __init__(self, matrix: Tensor, dtype: torch.dtype, band: int | None = None) -> None:
        self.count = matrix.shape[1]
        self.band = band or len(matrix)
        powers = power(matrix)
        row_energy = powers.sum(1)
        self.energy_shares = powers[: self.band] / powers.sum(0).clamp_min(1e-20)
        self.preconditioner = _PRECONDITIONER_SCALE * row_energy * (row_energy + _FAINT_ROW).rsqrt()
        matrix = matrix[: self.band]
        loading = (self.preconditioner[: self.band] + _DIAGONAL_LOADING).diag().to(matrix.dtype)
        both = torch.linalg.solve_ex(matrix @ matrix.mH + loading, torch.cat([matrix, loading], 1))
        correction, remainder = both[0].mH.split([self.count, self.band])
        self.correct = ComplexProduct(correction, dtype)
        self.remainder = ComplexProduct(remainder, dtype)
        self.synthesise = ComplexProduct(matrix, dtype)
        self.dtype = dtype

    def nearest(self, code: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """Return c′ − c and s′. Codes are real (frames, N, 2) in `dtype`, and spectra complex."""
        residual = spectrum - from_pairs(self.synthesise.of_pairs(code), spectrum)
        change = self.correct.of_pairs(torch.view_as_real(residual))
        return change, spectrum - self.remainder(residual)
