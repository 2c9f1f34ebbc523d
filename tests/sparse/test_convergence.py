"""Without `steps`, `sparse_code` comes within 1 % of the least cost, or says that it has not."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LassoLars

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import ConvergenceWarning, WindFuse, WindFuseError
from windfuse_torch.functional import learn_dictionary, soft_threshold, sparse_code
from windfuse_torch.nn import DictionaryFusion, SparseCoder
from windfuse_torch.sparse.solvers import convergence
from windfuse_torch.sparse.solvers.table import SOLVERS


def cost(signal, dictionary, code, lam):
    signal, dictionary, code = (each.cdouble() for each in (signal, dictionary, code))
    return float((signal - dictionary @ code).abs().square().sum() / 2 + (lam * code.abs()).sum())


def exact_lasso(signal, dictionary, lam):
    """Return the real solution by the homotopy method, which does not iterate towards it."""
    signal, dictionary = signal.double(), dictionary.double()
    model = LassoLars(lam / len(signal), fit_intercept=False, max_iter=10_000)
    return torch.from_numpy(np.atleast_2d(model.fit(dictionary.numpy(), signal.numpy()).coef_).T)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista"])
@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(1, 3), (12, 30), (16, 16), (40, 6)]),
    spread=st.sampled_from([0, 1, 3]),
    conditioning=st.sampled_from([0, 1, 2]),
    share=st.sampled_from([1e-3, 0.03, 0.5, 2]),
    scales=st.tuples(*[st.sampled_from([1e-13, 1, 1e9])] * 2),
)
def test_any_real_problem_ends_near_its_least_cost(
    solver, seed, shape, spread, conditioning, share, scales
):
    rows, count = shape
    dictionary = complex_noise(*shape, seed=seed, dtype=torch.float32)
    dictionary *= torch.logspace(0, -conditioning, rows)[:, None]
    dictionary *= torch.logspace(-spread, spread, count)
    signal = complex_noise(rows, 2, seed=seed + 1, dtype=torch.float32)
    lam = share * float((dictionary.T @ signal).abs().median())
    least = cost(signal, dictionary, exact_lasso(signal, dictionary, lam), lam)
    a, b = scales
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        code = sparse_code(a * signal, b * dictionary, a * b * lam, solver=solver).double() * b / a
    assert not caught or solver == "fista"
    assert caught or cost(signal, dictionary, code, lam) <= 1.0101 * least


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_it_agrees_with_scikit_learns_lasso(solver):
    dictionary, signal = torch.randn(30, 50), torch.randn(30, 4)
    lasso = Lasso(2 / 30, fit_intercept=False, tol=1e-10, max_iter=10**5)
    expected = lasso.fit(dictionary.double().numpy(), signal.double().numpy()).coef_.T
    assert (
        snr_db(torch.from_numpy(expected), sparse_code(signal, dictionary, 2, solver=solver)) > 30
    )


@pytest.mark.slow
def test_very_unequal_atoms(device):
    dictionary, signal = torch.randn(64, 128) * torch.logspace(-3, 3, 128), torch.randn(64, 8)
    code = sparse_code(signal.to(device), dictionary.to(device), 0.1).cpu()
    least = cost(signal, dictionary, exact_lasso(signal, dictionary, 0.1), 0.1)
    assert cost(signal, dictionary, code, 0.1) < 1.01 * least


@pytest.mark.parametrize(("steps", "decibels"), [(None, 80), (100, 55)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_lambda_of_zero_gives_least_squares(steps, decibels, dtype):
    dictionary, signal = (
        unit_atoms(300, 12, dtype=dtype),
        complex_noise(300, 2, seed=1, dtype=dtype),
    )
    expected = torch.linalg.lstsq(dictionary, signal).solution
    assert snr_db(expected, sparse_code(signal, dictionary, 0, steps=steps)) > decibels


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-13, 1e-25, 1e20])
def test_a_scaled_problem_has_the_scaled_code(solver, scale):
    dictionary, signal = unit_atoms(8, 20), complex_noise(8, 3)
    expected = sparse_code(signal, dictionary, 0.3, solver=solver, steps=10)
    found = sparse_code(scale * signal, dictionary, scale * 0.3, solver=solver, steps=10)
    assert snr_db(expected, found / scale) > 80


def test_so_have_the_fusion_layer_and_a_learnt_dictionary():
    atoms, spectra = [unit_atoms(8, count, count) for count in (9, 4, 3)], complex_noise(2, 8, 30)

    def results(scale):
        layer = DictionaryFusion(*atoms, lam=0.3 * scale, normalise=False, rtf_updates=2)
        *_, update = learn_dictionary(scale * spectra[0], 6, 0.3 * scale, updates=2)
        return layer(*scale * spectra) / scale, update.dictionary

    assert min(map(snr_db, results(1), results(1e-13))) > 60


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_dictionary_of_zeros_in_a_batch_gives_zeros_and_finite_gradients(solver, gradient):
    dictionary = unit_atoms(6, 9) * torch.tensor([1, 0])[:, None, None]
    inputs = [x.requires_grad_() for x in (complex_noise(6, 3), dictionary, torch.tensor(0.3))]
    code = sparse_code(*inputs, solver=solver, steps=12, gradient=gradient)
    assert code[0].any()
    assert not code[1].any()
    assert all(each.isfinite().all() for each in torch.autograd.grad(code.real.sum(), inputs))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("steps", [1, 3])
def test_the_dictionarys_gradient_is_right_after_any_number_of_steps(solver, steps):
    signal = complex_noise(3, 2, dtype=torch.complex128)
    dictionary = complex_noise(3, 4, seed=1, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda each: sparse_code(signal, each, 0.3, solver=solver, steps=steps), [dictionary]
    )


def test_numpys_numbers_are_taken(tmp_path):
    dictionary, signal, lam = unit_atoms(8, 20), complex_noise(8, 3), np.float32(0.25)
    expected = sparse_code(signal, dictionary, 0.25, steps=5)
    assert torch.equal(sparse_code(signal, dictionary, lam, steps=np.int64(5)), expected)
    assert snr_db(expected, SparseCoder(dictionary, lam, steps=np.int32(5))(signal)) > 90
    assert torch.equal(soft_threshold(signal, lam), soft_threshold(signal, 0.25))
    model = WindFuse.from_pretrained("tuned", lam=lam, eta=lam, steps=np.int64(3))
    model.save(tmp_path / "mine.safetensors")
    assert WindFuse.from_pretrained(tmp_path).lam == 0.25


@pytest.mark.slow
def test_at_its_cap_it_says_how_far_it_got(monkeypatch):
    monkeypatch.setattr(convergence, "MOST_EFFORT", 1)
    problem = torch.randn(20, 2), torch.randn(20, 50), 1e-4
    with pytest.warns(ConvergenceWarning, match="cap of 400 steps.* up to [0-9.]+% over"):
        rough = sparse_code(*problem, solver="fista")
    assert torch.equal(rough, sparse_code(*problem, solver="fista", steps=400))
    assert snr_db(rough, SparseCoder(*problem[1:], solver="fista")(problem[0])) > 40


def test_under_vmap_it_says_that_it_cannot_check():
    dictionary, signals = unit_atoms(8, 20), complex_noise(2, 8, 3)
    with pytest.warns(ConvergenceWarning, match="vmap"):
        found = torch.vmap(lambda signal: sparse_code(signal, dictionary, 0.3))(signals)
    assert snr_db(sparse_code(signals, dictionary, 0.3), found) > 40


@pytest.mark.parametrize("solver", ["admm", "paper"])
def test_real_frames_give_a_real_dictionary(solver):
    planted = unit_atoms(12, 4, dtype=torch.float32)
    frames = planted[:, torch.arange(40) % 4] * (2 + torch.rand(40))
    *_, update = learn_dictionary(frames, 50, 0.1, updates=3, solver=solver, steps=20)
    assert update.dictionary.dtype == torch.float32
    assert (planted.T @ update.dictionary).abs().amax(1).min() > 0.95


@pytest.mark.parametrize("solver", ["admm", "paper"])
def test_a_lambda_that_leaves_nothing_to_learn_from_is_named(solver):
    with pytest.raises(WindFuseError, match="lambda=500 makes every code zero"):
        next(learn_dictionary(complex_noise(8, 30), 5, 500, solver=solver, steps=5))
