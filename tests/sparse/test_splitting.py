import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import paper
from windfuse_torch.functional import sparse_code
from windfuse_torch.sparse.projection import Projection
from windfuse_torch.sparse.solvers.splitting import Splitting

BINS, BANDS, COUNTS = 12, (12, 5, 9), (20, 4, 6)


def dictionaries(seed):
    return [
        unit_atoms(BINS, count, seed + count, torch.complex128)
        * (torch.arange(BINS) < band)[:, None]
        for band, count in zip(BANDS, COUNTS, strict=True)
    ]


def solver(matrices, spectra, eta, lam):
    blocks = [
        Projection(each, torch.float64, band) for each, band in zip(matrices, BANDS, strict=True)
    ]
    weights, lam = (torch.tensor(each, dtype=torch.float64) for each in ([[eta], [1 - eta]], lam))
    return Splitting(blocks, spectra.permute(0, 3, 1, 2), weights, lam)


def paths(rtf):
    return torch.stack([torch.ones_like(rtf), rtf], dim=-2)


@pytest.mark.slow
@given(seed=st.integers(0, 999), eta=st.floats(0.2, 0.8), lam=st.floats(0.2, 0.8))
def test_it_reaches_the_minimum_of_the_papers_cost(seed, eta, lam):
    matrices = dictionaries(seed)
    spectra = 2 * complex_noise(1, 2, BINS, 3, seed=seed, dtype=torch.complex128)
    rtf = complex_noise(1, BINS, seed=seed + 1, dtype=torch.complex128)
    splitting = solver(matrices, spectra, eta, lam)
    splitting.advance(paths(-rtf[:, None]), 5, 0.5)  # Another H and penalty leave no trace.
    made = splitting.advance(paths(rtf[:, None]), 300, 1.0)
    code, dense = splitting.state.sparse.T, paper.composite(matrices, rtf, eta)[0]
    signal = torch.cat([eta**0.5 * spectra[0, 0], (1 - eta) ** 0.5 * spectra[0, 1]])
    best = paper.cost(signal, dense, sparse_code(signal, dense, lam, steps=300), lam)
    assert paper.cost(signal, dense, code, lam) == pytest.approx(best, rel=2e-3)
    assert (code == 0).any()
    torch.testing.assert_close(made[0, :, 0].T, matrices[0] @ code[: COUNTS[0]])


@pytest.mark.slow
@given(seed=st.integers(0, 999))
def test_an_atoms_l1_weight_acts_as_its_own_lambda(seed):
    """To weigh a code p times as much is to use an atom that is p times as small."""
    spectra = 2 * complex_noise(1, 2, BINS, 1, seed=seed, dtype=torch.complex128)
    gains = paths(complex_noise(1, 1, BINS, seed=seed + 1, dtype=torch.complex128))
    weights = 0.5 + torch.rand(1, sum(COUNTS), generator=torch.Generator().manual_seed(seed))
    smaller = list(map(torch.div, dictionaries(seed), weights.split(COUNTS, 1)))
    weighted = solver(dictionaries(seed), spectra, 0.4, 0.5).advance(gains, 400, 1.0, weights)
    assert snr_db(solver(smaller, spectra, 0.4, 0.5).advance(gains, 400, 1.0), weighted) > 35


def test_each_frame_may_have_its_own_rtf():
    spectra = complex_noise(2, 2, BINS, 7, dtype=torch.complex128)
    rtf = complex_noise(2, 7, BINS, seed=1, dtype=torch.complex128)
    together = solver(dictionaries(0), spectra, 0.4, 0.1).advance(paths(rtf), 4, 1.0)
    alone = solver(dictionaries(0), spectra[1:, ..., 5:6], 0.4, 0.1)
    assert snr_db(together[1, 5], alone.advance(paths(rtf[1:, 5:6]), 4, 1.0)[0, 0]) > 100


@pytest.mark.slow
def test_gradients_are_correct():
    spectra = complex_noise(1, 2, BINS, 5, dtype=torch.complex128).requires_grad_()
    rtf = complex_noise(1, 1, BINS, seed=1, dtype=torch.complex128).requires_grad_()
    speech, *noises = dictionaries(0)

    def solve(spectra, rtf, speech):
        return solver([speech, *noises], spectra, 0.4, 0.3).advance(paths(rtf), 3, 1.0)

    assert torch.autograd.gradcheck(solve, (spectra, rtf, speech.requires_grad_()), fast_mode=True)
