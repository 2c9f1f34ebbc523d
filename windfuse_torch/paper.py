"""The three algorithms of Tammen et al. (2022), as printed: dense, complex and slow.

`solver="paper"` runs on them, and the tests hold the tuned code to them. Numbers in brackets are
the paper's equations. docs/methods.md lists where the paper is silent or inconsistent.
"""

from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Tensor


def cost(signal: Tensor, dictionary: Tensor, code: Tensor, lam: float | Tensor) -> float:
    """Return (4) or (9), with the factor ½ that Algorithm 2 implies: ½‖S − DC‖² + λ‖C‖₁."""
    error = (signal - dictionary @ code).abs().square().sum()
    return float(error / 2 + (lam * code.abs()).sum())


def train_dictionary(
    signal: Tensor, dictionary: Tensor, lam: float, steps: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Algorithm 1, for (4): yield Cᵢ, (N, T), and Dᵢ, (F, N), for i = 1, 2, ... without end.

    Args:
        signal: S, (F, T)
        dictionary: D₀, (F, N): random frames of S, with unit norm
        steps: of Algorithm 2, for each update
    """
    code = signal.new_zeros(dictionary.shape[1], signal.shape[1])  # Line 1
    while True:  # Line 2
        code = sparse_coding(signal, dictionary, code, lam, steps)  # Line 3
        # CCᴴ is singular when an atom goes unused. That atom stays as it was.
        precise = code.to(torch.complex128)
        inverse = torch.linalg.pinv(precise @ precise.mH, hermitian=True)
        best = (signal.to(precise) @ precise.mH @ inverse).to(signal.dtype)  # Line 4
        dictionary = torch.where(code.any(1), best / best.norm(dim=0), dictionary)  # Line 5
        yield code, dictionary


def sparse_coding(
    signal: Tensor, dictionary: Tensor, code: Tensor, lam: float | Tensor, steps: int
) -> Tensor:
    """Return the code after `steps` of Algorithm 2."""
    return next(islice(coding_steps(signal, dictionary, code, lam), steps - 1, None))


def coding_steps(
    signal: Tensor, dictionary: Tensor, code: Tensor, lam: float | Tensor
) -> Iterator[Tensor]:
    """Algorithm 2, for (10): yield Cᵢ for i = 1, 2, ... without end.

    Args:
        signal: S, (..., F, T)
        dictionary: D, (..., F, N)
        code: C₀, (..., N, T)
        lam: λ; the paper has one number, but a tensor may broadcast to the code
    """
    signal = signal.contiguous()
    adjoint = dictionary.mH.resolve_conj()
    # DDᴴ has the same largest eigenvalue as DᴴD, and is smaller.
    largest = torch.linalg.eigvalsh(dictionary @ adjoint)[..., -1]  # Line 1
    step = 1 / torch.where(largest > 0, largest, 1)[..., None, None]  # Line 2
    previous = code = code.contiguous()
    for index in count(1):  # Line 3
        weight = index / (index + 1)  # Line 4
        ahead = code + weight * (code - previous)  # Line 5
        moved = ahead - step * (adjoint @ (dictionary @ ahead - signal))  # Line 6
        size = torch.maximum(moved.abs(), step * lam).clamp_min(1e-30)
        previous, code = code, (1 - step * lam / size) * moved  # Line 7
        yield code


def enhance(
    spectra: Tensor,
    dictionaries: list[Tensor],
    rtf: Tensor,
    eta: float | Tensor,
    lam: float | Tensor,
    updates: int,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Algorithm 3, for (11): return the speech, the wind and the contact noise, and H.

    Args:
        spectra: Yᴬ and Yᴮ, (batch, 2, F, T)
        dictionaries: of speech, wind and contact noise, (F, N) each
        rtf: the diagonal of H₀, (batch, F), from covariance whitening
    """
    acoustic, contact = spectra.unbind(1)
    signal = torch.cat([eta**0.5 * acoustic, (1 - eta) ** 0.5 * contact], dim=1)  # Line 1
    sizes = [each.shape[1] for each in dictionaries]
    code = signal.new_zeros(len(signal), sum(sizes), signal.shape[-1])  # Line 2
    for _ in range(updates):  # Line 3
        dictionary = composite(dictionaries, rtf, eta)  # Line 4
        code = sparse_coding(signal, dictionary, code, lam, steps)  # Line 5
        speech, wind, noise = map(torch.matmul, dictionaries, code.split(sizes, dim=1))  # Line 6
        rtf = least_squares_rtf(contact - noise, speech)  # Line 7
    return speech, wind, noise, rtf


def least_squares_rtf(contact_speech: Tensor, speech: Tensor) -> Tensor:
    """Return the diagonal of H by (12), (batch, F), from Xᴮ and X, (batch, F, T)."""
    energy = speech.abs().square().sum(-1)
    # A bin in which no speech was coded would give 0 / 0.
    energy = energy + 1e-6 * energy.mean(-1, keepdim=True) + 1e-12
    return (contact_speech * speech.conj()).sum(-1) / energy


def composite(dictionaries: list[Tensor], rtf: Tensor, eta: float | Tensor) -> Tensor:
    """Return the composite dictionary of (8), (batch, 2 F, all atoms)."""
    speech, wind, noise = (each.expand(len(rtf), -1, -1) for each in dictionaries)
    acoustic = torch.cat([speech, wind, torch.zeros_like(noise)], dim=-1)
    contact = torch.cat([rtf[..., None] * speech, torch.zeros_like(wind), noise], dim=-1)
    return torch.cat([eta**0.5 * acoustic, (1 - eta) ** 0.5 * contact], dim=1)
