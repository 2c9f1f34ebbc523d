"""The gradients of `sparse_code`, against finite differences and against Algorithm 2's own."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError, paper
from windfuse_torch.functional import sparse_code
from windfuse_torch.sparse import coding
from windfuse_torch.sparse.solvers.implicit import with_implicit_gradient
from windfuse_torch.sparse.solvers.table import SOLVERS


def problem(seed=0, dtype=torch.complex128, device="cpu"):
    """Return a signal, a dictionary and a λ for each atom, all of which take gradients."""
    signal = complex_noise(2, 6, 3, seed=seed + 1, dtype=dtype)
    lam = torch.linspace(0.4, 0.7, 9, dtype=dtype.to_real())[:, None]
    return [
        each.to(device).requires_grad_() for each in (signal, unit_atoms(6, 9, seed, dtype), lam)
    ]


def gradients(code, inputs):
    weights = complex_noise(*code.shape, seed=9, dtype=torch.complex128).to(code.device)
    return torch.autograd.grad((code * weights).real.sum(), inputs)


def implicit(*inputs, **options):
    return sparse_code(*inputs, **{"solver": "fista", "steps": 300} | options, gradient="implicit")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.complex128, torch.float64])
def test_implicit_gradients_are_those_of_finite_differences(dtype, device):
    inputs = problem(dtype=dtype, device=device)
    assert 0 < implicit(*inputs).count_nonzero() < 2 * 9 * 3
    assert gradcheck(implicit, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.slow
def test_also_for_a_batch_of_dictionaries_and_a_lambda_for_each_frame():
    signal = problem()[0]
    dictionaries = torch.stack([unit_atoms(6, 9, seed, signal.dtype) for seed in (0, 1)])
    lam = torch.tensor([0.4, 0.5, 0.6], dtype=torch.float64)
    inputs = signal, dictionaries.requires_grad_(), lam.requires_grad_()
    assert gradcheck(implicit, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_implicit_gradients_are_those_of_algorithm_2_unrolled(solver):
    signal, dictionary, lam = inputs = problem()
    printed = paper.sparse_coding(signal, dictionary, signal.new_zeros(2, 9, 3), lam, 800)
    found = gradients(implicit(*inputs, solver=solver, steps=600), inputs)
    assert min(map(snr_db, gradients(printed, inputs), found)) > 45


@pytest.mark.slow
@given(seed=st.integers(0, 999))
def test_the_least_cost_rises_with_lambda_by_the_size_of_the_code(seed):
    """The envelope theorem: the path through the code adds nothing."""
    signal, dictionary, lam = problem(seed)
    code = implicit(signal, dictionary, lam, steps=200)
    cost = (signal - dictionary @ code).abs().square().sum() / 2 + (lam * code.abs()).sum()
    expected = code.detach().abs().sum((0, 2))[:, None]
    assert snr_db(expected, torch.autograd.grad(cost, lam)[0]) > 50


@pytest.mark.parametrize("solver", SOLVERS)
def test_unrolled_gradients_reach_lambda_and_init(solver):
    signal, dictionary, lam = problem()
    init = complex_noise(9, 3, dtype=signal.dtype).requires_grad_()

    def code(signal, lam, init):
        return sparse_code(signal, dictionary.detach(), lam, solver=solver, steps=10, init=init)

    assert gradcheck(code, (signal, lam, init), fast_mode=True)


def test_lambda_alone_turns_the_shortcuts_off():
    signal, dictionary, lam = problem(dtype=torch.complex64)
    found, expected = (
        gradients(sparse_code(each, dictionary.detach(), lam, precision="bfloat16"), [lam])
        for each in (signal.detach(), signal)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_kind_of_gradient_does_not_change_the_code(solver):
    inputs = problem()
    unrolled = sparse_code(*inputs, solver=solver, steps=12)
    torch.testing.assert_close(implicit(*inputs, solver=solver, steps=12), unrolled)


def saved_bytes(**options):
    sizes = []
    keep = lambda tensor: sizes.append(tensor.nbytes) or tensor  # noqa: E731
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        sparse_code(*problem(), **options)
    return sum(sizes)


def test_implicit_memory_does_not_grow_with_the_steps():
    few, many = (saved_bytes(steps=steps, gradient="implicit") for steps in (5, 100))
    assert 0 < few == many < saved_bytes(steps=5)


def test_one_step_from_a_solution_has_the_solutions_gradient():
    inputs = problem()
    solution = implicit(*inputs)
    warm = implicit(*inputs, solver="admm", steps=1, init=solution)
    assert min(map(snr_db, gradients(solution, inputs), gradients(warm, inputs))) > 100


def test_fewer_gradient_steps_are_less_exact():
    inputs = problem()
    exact, few, more = (
        gradients(implicit(*inputs, gradient_steps=steps), inputs)[0] for steps in (None, 2, 8)
    )
    assert snr_db(exact, few) < snr_db(exact, more) < 100


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_silence_and_an_empty_atom_have_finite_gradients(solver, gradient):
    signal, dictionary, _ = problem(dtype=torch.complex64)
    signal.data[0] = signal.data[1, :, 0] = dictionary.data[:, 0] = 0
    lam = torch.tensor([0.5] * 8 + [0.0])[:, None].requires_grad_()
    code = sparse_code(signal, dictionary, lam, solver=solver, steps=20, gradient=gradient)
    assert all(each.isfinite().all() for each in gradients(code, [signal, dictionary, lam]))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float32, torch.complex128])
def test_repeated_atoms_leave_the_fits_gradient_as_it_was(dtype):
    signal, dictionary, _ = problem(dtype=dtype)
    once, twice = (
        gradients(each @ implicit(signal, each, 0.5, gradient_steps=200), [signal])[0]
        for each in (dictionary, dictionary.tile(2))
    )
    assert snr_db(once, twice) > 60


@pytest.mark.slow
def test_a_code_that_has_not_converged_does_not_blow_the_gradient_up():
    """It uses more atoms than there are rows, so its Hessian is singular."""
    dictionary = unit_atoms(16, 48, dtype=torch.float64)
    signal = complex_noise(16, 20, seed=1, dtype=torch.float64).requires_grad_()
    early, late = (implicit(signal, dictionary, 0.05, steps=steps) for steps in (30, 2000))
    assert early.count_nonzero(0).max() > 16
    assert gradients(early, [signal])[0].norm() < 2 * gradients(late, [signal])[0].norm()


@pytest.mark.parametrize("size", [1e-6, 1e-9, 1e-12])
def test_a_code_that_rounding_left_just_over_zero_does_not_spoil_the_gradient(size, monkeypatch):
    def with_crumbs(dictionary, lam, signal, codes, steps):
        (code,) = codes
        code[..., 0] += size * code.new_tensor([0.6, -0.8]) * (code[..., 0] == 0)
        return with_implicit_gradient(dictionary, lam, signal, codes, steps)

    def slopes(dtype):
        inputs = [each.to(dtype if each.is_complex() else dtype.to_real()) for each in problem()]
        return gradients(sparse_code(*inputs, steps=200, gradient="implicit"), inputs)

    monkeypatch.setattr(coding, "with_implicit_gradient", with_crumbs)
    assert min(map(snr_db, slopes(torch.complex128), slopes(torch.complex64))) > 70


def test_a_faint_gradient_is_passed_on_in_proportion():
    signal, *rest = problem(dtype=torch.complex64)
    usual, faint = (gradients(size * implicit(signal, *rest), [signal])[0] for size in (1, 1e-25))
    assert snr_db(usual, faint * 1e25) > 80


def test_torch_func_gives_the_same_implicit_gradient():
    signal, dictionary, lam = problem()

    def loss(lam):
        return implicit(signal.detach(), dictionary.detach(), lam, steps=50).abs().sum()

    expected = torch.autograd.grad(loss(lam), lam)[0]
    torch.testing.assert_close(torch.func.grad(loss)(lam.detach()), expected)
    torch.testing.assert_close(torch.func.jacrev(loss)(lam.detach()), expected)
    slope = torch.func.jvp(loss, (lam.detach(),), (torch.ones_like(lam),))[1]
    torch.testing.assert_close(slope, expected.sum())


def test_second_derivatives_are_refused_by_name():
    signal, dictionary, lam = problem()
    total = implicit(signal, dictionary, lam, steps=5).real.sum()
    (first,) = torch.autograd.grad(total, signal, create_graph=True)
    with pytest.raises(WindFuseError, match="second derivatives"):
        torch.autograd.grad(first.abs().sum(), dictionary)
