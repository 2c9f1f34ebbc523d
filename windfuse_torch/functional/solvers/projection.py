"""The nearest pair of a code c and a spectrum s for which s = D c. It does not involve H."""

import torch
from torch import Tensor

from windfuse_torch.functional.products import ComplexProduct
from windfuse_torch.functional.spectral import power

_SOFTNESS = 0.15


class Projection:
    """Minimises ‖c′ − c‖² + Σ |s′ − s|² / σ over s′ = D c′, for a complex (F, N) dictionary D.

    σ, the `softness` of a bin, follows the atoms' size in it, so that all bins converge alike.
    Rows from `band` up must be zero, and are skipped: spectra are (frames, band).
    """

    def __init__(self, matrix: Tensor, dtype: torch.dtype, band: int | None = None) -> None:
        self.count, self.band = matrix.shape[1], band or len(matrix)
        powers = power(matrix)
        energy = powers.sum(1)
        self.shares = powers[: self.band] / powers.sum(0).clamp_min(1e-20)  # Of an atom, by bin.
        self.softness = _SOFTNESS * energy * (energy + 1e-4).rsqrt()
        matrix = matrix[: self.band]
        loaded = matrix @ matrix.mH + (self.softness[: self.band] + 1e-6).diag()
        self.correct = ComplexProduct(torch.linalg.solve_ex(loaded, matrix)[0].mH, dtype)
        self.synthesise = ComplexProduct(matrix, dtype)

    def nearest(self, code: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """Return c′ and s′."""
        code = self.correct(self.synthesise(code, spectrum, -1), code)
        return code, self.synthesise(code)
