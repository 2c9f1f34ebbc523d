"""`sparse_code` with tensors for λ, batches of dictionaries, warm starts and a tolerance."""

from itertools import islice

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError, paper
from windfuse_torch.functional import soft_threshold, sparse_code
from windfuse_torch.sparse.solvers import base
from windfuse_torch.sparse.solvers.table import SOLVERS

DOUBLE = torch.complex128
LAM = 0.5
DICTIONARY = unit_atoms(8, 12, dtype=DOUBLE)
SIGNAL = complex_noise(2, 8, 3, seed=1, dtype=DOUBLE)


def lambdas(*shape):
    return 0.3 + 0.5 * torch.rand(shape, dtype=torch.float64)


def printed(signal, dictionary, lam, steps=600):
    zeros = 0 * (dictionary.mH @ signal)
    return paper.sparse_coding(signal, dictionary, zeros, lam, steps)


@pytest.fixture(scope="module")
def solution():
    return sparse_code(SIGNAL, DICTIONARY, LAM, solver="fista", steps=600)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(), (12, 1), (3,), (2, 1, 1), (2, 12, 3)], ids=str)
def test_a_tensor_lambda_gives_algorithm_2s_solution(solver, shape, device):
    lam = lambdas(*shape)
    problem = (each.to(device) for each in (SIGNAL, DICTIONARY, lam))
    code = sparse_code(*problem, solver=solver, steps=300)
    assert snr_db(printed(SIGNAL, DICTIONARY, lam), code.cpu()) > 55


def test_an_atoms_lambda_is_the_same_as_scaling_that_atom():
    lam = lambdas(12, 1)
    scaled = sparse_code(SIGNAL, DICTIONARY / lam.T, 1.0, solver="fista") / lam
    assert snr_db(scaled, sparse_code(SIGNAL, DICTIONARY, lam, solver="fista")) > 120


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constant_tensor_takes_the_steps_of_the_number(solver):
    expected = sparse_code(SIGNAL, DICTIONARY, LAM, solver=solver, steps=20)
    found = sparse_code(SIGNAL, DICTIONARY, torch.full((12, 3), LAM), solver=solver, steps=20)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("huge", [1e3, 1e30])
def test_a_huge_lambda_removes_an_atom_and_a_zero_frees_it(huge):
    lam = torch.tensor([huge] * 3 + [0.0] + [LAM] * 8)[:, None]
    code = sparse_code(SIGNAL.cfloat(), DICTIONARY.cfloat(), lam)
    assert not code[:, :3].any()
    assert snr_db(printed(SIGNAL, DICTIONARY[:, 3:], lam[3:]), code[:, 3:]) > 35


@pytest.mark.parametrize("shape", [(12, 1), (150,)], ids=str)
def test_a_small_memory_budget_keeps_each_lambda_in_its_place(shape, monkeypatch):
    problem = complex_noise(8, 150, dtype=DOUBLE), DICTIONARY, lambdas(*shape)
    whole = sparse_code(*problem, steps=5)
    monkeypatch.setattr(base, "CPU_BLOCK_BYTES", 1)
    torch.testing.assert_close(sparse_code(*problem, steps=5), whole)


@pytest.mark.parametrize("solver", SOLVERS)
def test_dictionaries_broadcast_with_signals(solver, device):
    dictionaries = torch.stack([unit_atoms(8, 12, seed, DOUBLE) for seed in range(3)]).to(device)
    signals, lam = SIGNAL.to(device), lambdas(3, 1, 12, 1).to(device)
    options = {"solver": solver, "steps": 20}
    codes = sparse_code(signals, dictionaries[:, None], lam, **options)
    assert codes.shape == (3, 2, 12, 3)
    for row, column in ((0, 0), (2, 1)):
        alone = sparse_code(signals[column], dictionaries[row], lam[row, 0], **options)
        torch.testing.assert_close(codes[row, column], alone)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("steps", [1, 30])
def test_a_solution_given_as_init_stays_one(solver, steps, device):
    problem = [each.to(device) for each in (SIGNAL, 2 * DICTIONARY, lambdas(12, 3))]
    best = sparse_code(*problem, solver="fista", steps=800)
    assert snr_db(best, sparse_code(*problem, solver=solver, steps=steps, init=best)) > 150


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nearby_code_saves_steps(solver, solution):
    signal = SIGNAL + 0.02 * complex_noise(8, 3, seed=5)
    best = printed(signal, DICTIONARY, LAM)
    cold, warm = (
        snr_db(best, sparse_code(signal, DICTIONARY, LAM, solver=solver, steps=4, init=init))
        for init in (None, solution)
    )
    assert warm > cold + 10


@pytest.mark.parametrize("solver", SOLVERS)
def test_any_init_leads_to_the_solution_and_is_left_alone(solver, solution):
    init = 10 * complex_noise(12, 1, seed=2, dtype=DOUBLE)
    given_init = init.clone()
    code = sparse_code(SIGNAL, DICTIONARY, LAM, solver=solver, steps=500, init=given_init)
    assert snr_db(solution, code) > 55
    assert torch.equal(given_init, init)


def test_the_costs_are_those_of_algorithm_2s_steps():
    lam = lambdas(12, 1)
    _, costs = sparse_code(SIGNAL, DICTIONARY, lam, solver="paper", steps=6, return_costs=True)
    codes = paper.coding_steps(SIGNAL[1], DICTIONARY, SIGNAL.new_zeros(12, 3), lam)
    expected = [paper.cost(SIGNAL[1], DICTIONARY, code, lam) for code in islice(codes, 6)]
    assert costs[1].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_asking_for_costs_changes_no_step(solver, device):
    problem = SIGNAL.to(device), DICTIONARY.to(device), LAM
    code, costs = sparse_code(*problem, solver=solver, steps=43, return_costs=True)
    torch.testing.assert_close(code, sparse_code(*problem, solver=solver, steps=43))
    assert costs.shape == (2, 43)
    assert costs[:, -1].sum().item() == pytest.approx(paper.cost(*problem[:2], code, LAM))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lower_tolerance_takes_more_steps_and_ends_nearer(solver, solution):
    (rough, few), (fine, more) = (
        sparse_code(
            SIGNAL, DICTIONARY, LAM, solver=solver, steps=10**5, tolerance=each, return_costs=True
        )
        for each in (1e-2, 1e-5)
    )
    assert few.shape[-1] < more.shape[-1] < 2000
    assert snr_db(solution, fine) > max(60, snr_db(solution, rough) + 20)


def test_a_tolerance_waits_for_every_item(solution):
    init = torch.stack([solution[0], 0 * solution[1]])
    code = sparse_code(SIGNAL, DICTIONARY, LAM, solver="fista", init=init, tolerance=1e-6)
    assert snr_db(solution[1], code[1]) > 60


def test_an_empty_problem_has_an_empty_code():
    code, costs = sparse_code(SIGNAL[..., :0], DICTIONARY, lambdas(12, 1), return_costs=True)
    assert (code.shape, costs.shape) == ((2, 12, 0), (2, 0))


def test_autocast_does_not_reach_the_solver():
    problem = SIGNAL.cfloat(), DICTIONARY.cfloat().requires_grad_(), LAM
    with torch.autocast("cpu"):
        found = sparse_code(*problem, steps=9)
    torch.testing.assert_close(found, sparse_code(*problem, steps=9))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": torch.ones(12)}, r"lambda must broadcast .*\(2, 12, 3\), got \(12,\)"),
        ({"lam": torch.ones(4, 2, 1, 1)}, r"got \(4, 2, 1, 1\)"),
        ({"lam": torch.tensor([1, -2.0, 1])}, "not negative, got a tensor with -2"),
        ({"lam": torch.tensor(torch.nan)}, "with nan"),
        ({"lam": torch.tensor(1j)}, "real, got torch.complex64"),
        ({"lam": torch.ones(3, device="meta")}, "lambda is on meta"),
        ({"lam": [0.1]}, "got list"),
        ({"dictionary": torch.ones(3, 8, 12)}, r"\(2, 8, 3\) and \(3, 8, 12\)"),
        ({"init": torch.ones(8, 3)}, r"init must broadcast .* got \(8, 3\)"),
        ({"init": 0}, "init must be a complex or float tensor, got 0"),
        ({"init": torch.ones(12, 3, device="meta")}, "init is on meta"),
        (
            {"signal": SIGNAL.real, "dictionary": DICTIONARY.real, "init": torch.tensor(1j)},
            "init must be real",
        ),
        ({"tolerance": -1}, "tolerance .* got -1"),
        ({"gradient": "exact"}, "'exact'"),
        ({"gradient_steps": 5}, "gradient_steps needs"),
        ({"gradient": "implicit", "gradient_steps": 0}, "gradient_steps must"),
    ],
)
def test_errors_show_what_was_received(change, message):
    with pytest.raises(WindFuseError, match=message) as caught:
        sparse_code(**{"signal": SIGNAL, "dictionary": DICTIONARY, "lam": LAM} | change)
    assert "\n" not in str(caught.value)


@given(seed=st.integers(0, 999), threshold=st.floats(0, 2), real=st.booleans())
def test_soft_threshold_is_one_step_of_algorithm_2_with_no_dictionary(seed, threshold, real):
    code = complex_noise(5, 4, seed=seed, dtype=torch.float64 if real else DOUBLE)
    expected = printed(code, torch.eye(5, dtype=code.dtype), threshold, steps=1)
    torch.testing.assert_close(soft_threshold(code, threshold), expected)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, DOUBLE])
def test_soft_threshold_has_the_gradient_of_finite_differences_even_at_zero(dtype, device):
    code = complex_noise(5, 4, dtype=dtype).to(device)
    code[0] = 0
    threshold = lambdas(5, 1).to(device)
    inputs = code.requires_grad_(), threshold.requires_grad_()
    assert torch.autograd.gradcheck(soft_threshold, inputs, check_forward_ad=True)
    assert torch.autograd.gradcheck(lambda each: soft_threshold(each, 0), [code])


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.complex64])
@pytest.mark.parametrize("level", [0.0, 1e-30, 1.0])
def test_soft_threshold_has_finite_gradients_at_any_size(dtype, level):
    code = torch.tensor([0, 1e-42, 1e-29, 1e-20, 1e-4, 1, 1e4]).to(dtype).requires_grad_()
    threshold = torch.tensor(level, requires_grad=True)
    result = soft_threshold(code, threshold)
    assert result.dtype == dtype
    gradients = torch.autograd.grad(result.real.sum(), [code, threshold])
    assert all(each.isfinite().all() for each in (result, *gradients))


def test_soft_threshold_passes_nan_on_and_refuses_bad_thresholds():
    assert soft_threshold(torch.tensor([torch.nan]), 1).isnan().all()
    for threshold, message in ((-1, "-1"), (torch.ones(4), r"\(3,\), got \(4,\)")):
        with pytest.raises(WindFuseError, match=f"threshold .*{message}"):
            soft_threshold(torch.ones(3), threshold)
