"""A user's own proximal operator, and `group_threshold`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, MultiTaskLasso

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.functional import group_threshold, soft_threshold, sparse_code
from windfuse_torch.nn import SparseCoder
from windfuse_torch.sparse.solvers import base

DICTIONARY = complex_noise(12, 20, dtype=torch.float32) * torch.linspace(0.5, 2, 20)
SIGNAL = 30 * complex_noise(12, 70, seed=1, dtype=torch.float32)
solvers = pytest.mark.parametrize("solver", ["admm", "fista"])


def positive(code, threshold):
    return (code - threshold).relu()


def over_time(code, threshold):
    return group_threshold(code, threshold, dim=-1)


@solvers
@pytest.mark.parametrize(
    ("prox", "lam", "model", "options"),
    [(positive, 40, Lasso, {"positive": True}), (over_time, 400, MultiTaskLasso, {})],
)
def test_other_priors_agree_with_scikit_learn(solver, prox, lam, model, options, monkeypatch):
    monkeypatch.setattr(base, "CPU_BLOCK_BYTES", 1)  # Groups must not be cut.
    fitted = model(lam / 12, fit_intercept=False, tol=1e-9, max_iter=10**5, **options)
    expected = fitted.fit(DICTIONARY.double().numpy(), SIGNAL.double().numpy()).coef_.T
    code = sparse_code(SIGNAL, DICTIONARY, lam, solver=solver, prox=prox)
    assert snr_db(torch.from_numpy(expected), code) > 35


@solvers
def test_a_prox_gets_the_code_in_its_own_shape_and_units(solver, device):
    dictionary, signal = (
        5 * unit_atoms(6, 9).to(device),
        1e-9 * complex_noise(2, 3, 6, 4).to(device),
    )
    lam, seen = 1e-9 * (1 + torch.rand(3, 9, 4, device=device)), []

    def prox(code, threshold):
        seen.append(soft_threshold(code, threshold))
        return seen[-1]

    code = sparse_code(signal, dictionary, lam, solver=solver, steps=200, prox=prox)
    assert snr_db(seen[-1].cdouble(), code.cdouble()) > 100
    assert snr_db(sparse_code(signal, dictionary, lam).cdouble(), code.cdouble()) > 35


class Firm(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, code, threshold):
        return soft_threshold(code, self.factor * threshold)


@solvers
def test_a_module_trains_with_its_coder(solver):
    coder = SparseCoder(DICTIONARY.double(), 40, solver=solver, steps=5, prox=Firm())
    (factor,) = coder.parameters()
    assert "prox.factor" in coder.state_dict()
    assert torch.autograd.gradcheck(lambda _: coder(SIGNAL[:, :2].double()), [factor])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": "adaptive"}, "needs the solver admm or fista"),
        ({"solver": "paper"}, "needs the solver admm or fista"),
        ({"gradient": "implicit"}, 'needs gradient="unrolled"'),
        ({"return_costs": True}, "return_costs takes no prox"),
        ({"prox": "relu"}, "function or a module, got str"),
        ({"prox": lambda code, _: code.T}, r"return torch.float32 \(20, 70\), got .*\(70, 20\)"),
    ],
)
def test_what_cannot_take_a_prox_says_so(change, message):
    with pytest.raises(WindFuseError, match=message):
        sparse_code(SIGNAL, DICTIONARY, 1.0, **{"prox": positive} | change)


@given(seed=st.integers(0, 999), threshold=st.floats(0, 4), dim=st.sampled_from([0, -1, (0, 2)]))
def test_a_group_loses_the_threshold_from_its_norm(seed, threshold, dim):
    code = complex_noise(2, 3, 4, seed=seed, dtype=torch.complex128)
    before = torch.linalg.vector_norm(code, dim=dim, keepdim=True)
    expected = code / before * (before - threshold).relu()
    torch.testing.assert_close(group_threshold(code, threshold, dim), expected)
    torch.testing.assert_close(
        group_threshold(1e-200 * code, 1e-200 * threshold, dim) * 1e200, expected
    )


def test_a_group_of_zeros_has_a_finite_gradient_and_a_bad_axis_is_named():
    code = complex_noise(3, 4, dtype=torch.complex128) * torch.tensor([[0], [1], [1]])
    inputs = code.requires_grad_(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *given: group_threshold(*given, dim=1), inputs)
    with pytest.raises(WindFuseError, match=r"dim must name axes .*\(3, 4\), got 2"):
        group_threshold(code, 1, 2)
