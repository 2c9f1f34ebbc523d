import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, fuse, snr_db, unit_atoms
from windfuse_torch.dsp.levels import channel_level
from windfuse_torch.functional import stft
from windfuse_torch.fusion import rtf
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.sparse.composite import Atoms


def covariances(seed):
    samples = complex_noise(2, 9, 2, 12, seed=seed, dtype=torch.complex128)
    return samples @ samples.mH


@given(st.integers(0, 999))
def test_whitening_is_the_generalised_eigenvector(seed):
    noisy, noise = covariances(seed)
    expected = []
    for first, second in zip(noisy.numpy(), noise.numpy(), strict=True):
        vector = second @ scipy.linalg.eigh(first, second)[1][:, -1]
        expected.append(vector[1] / vector[0])
    np.testing.assert_allclose(rtf.whitening_rtf(noisy, noise), expected, rtol=0.02)


@given(st.integers(0, 999))
def test_mvdr_matches_torchaudio(seed):
    torchaudio = pytest.importorskip("torchaudio", exc_type=(ImportError, OSError))
    noise, transfer = covariances(seed)[0], complex_noise(9, seed=seed, dtype=torch.complex128)
    steering = torch.stack([torch.ones_like(transfer), transfer], dim=-1)
    expected = torchaudio.functional.mvdr_weights_rtf(steering, noise, 0)
    torch.testing.assert_close(rtf.mvdr_weights(transfer, noise), expected, atol=1e-3, rtol=0)


def test_recovers_a_planted_rtf_in_correlated_noise(device):
    planted, talking = complex_noise(257, seed=1), torch.arange(600) % 100 < 50
    speech, wind = (
        3 * complex_noise(257, 600, seed=2) * talking,
        3 * complex_noise(257, 600, seed=3),
    )
    contact = planted[:, None] * speech + 0.1 * wind + 0.1 * complex_noise(257, 600, seed=4)
    assert torch.equal(rtf.detect_voice(contact), talking)
    estimate, _ = rtf.initial_rtf((speech + wind).to(device), contact.to(device))
    assert snr_db(planted, estimate.cpu()) > 18


def test_colour_correction_divides_by_the_rtf():
    transfer = 2 + complex_noise(5) / 2
    torch.testing.assert_close(rtf.colour_weights(transfer)[:, 1].conj(), 1 / transfer)


def test_the_level_is_the_rms():
    assert channel_level(stft(0.3 * torch.randn(64_000))).item() == pytest.approx(0.3, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista", "paper"])
def test_algorithm_3_corrects_a_wrong_rtf(solver, device):
    names, parts, atoms = ("speech", "wind", "contact_noise"), [], {}
    for seed, (name, level) in enumerate(zip(names, (5, 5, 1), strict=True)):
        matrix = unit_atoms(48, 20, seed)
        code = level * complex_noise(20, 200, seed=seed + 5) * (torch.rand(20, 200) < 0.1)
        parts.append(matrix @ code)
        atoms[name] = Atoms(matrix.to(device), torch.float32)
    planted = torch.polar(torch.ones(48), 6 * torch.rand(48))
    spectra = torch.stack([parts[0] + parts[1], planted[:, None] * parts[0] + parts[2]])[None]
    wrong = planted * (1 + 0.4 * complex_noise(48, seed=9))
    settings = FusionSettings(solver=solver, steps=60)
    result = fuse(spectra.to(device), atoms, wrong[None].to(device), settings)
    assert snr_db(planted, wrong) < 10
    assert snr_db(planted, result.rtf[0].cpu()) > 20
    assert snr_db(parts[0], result.speech[0].cpu()) > 20
