import pylops
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.benchmark.solving import Problem
from windfuse_torch.benchmark.timing import Setup
from windfuse_torch.functional import sparse_code
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.sparse import products
from windfuse_torch.sparse.composite import Atoms, Channel, Composite
from windfuse_torch.sparse.products import from_rows, to_rows
from windfuse_torch.sparse.solvers import admm, base
from windfuse_torch.sparse.solvers.admm import Adaptive, Admm
from windfuse_torch.sparse.solvers.fista import Fista
from windfuse_torch.sparse.solvers.merging import Merged
from windfuse_torch.sparse.solvers.table import SOLVERS, Printed

LAM = 0.3


def cost(signal, dictionary, code, lam=LAM):
    return float((signal - dictionary @ code).abs().square().sum() / 2 + lam * code.abs().sum())


def small_composite(dtype=torch.float32):
    narrow = unit_atoms(12, 9, 2) * (torch.arange(12) < 5)[:, None]
    wider = unit_atoms(12, 7, 4) * (torch.arange(12) < 9)[:, None]
    channels = [
        Channel(0.4, None, Atoms(narrow, dtype, band=5)),
        Channel(0.6, complex_noise(2, 12, seed=3), Atoms(wider, dtype, band=9)),
    ]
    return Composite(Atoms(unit_atoms(12, 20, 1), dtype), channels)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_agrees_with_pylops(solver, device):
    dictionary, signal = unit_atoms(16, 40), complex_noise(16, 1, seed=1)
    operator = pylops.MatrixMult(dictionary.numpy(), dtype="complex64")
    expected = pylops.optimization.sparsity.fista(
        operator, signal[:, 0].numpy(), niter=3000, eps=2 * LAM, tol=0
    )[0]
    code = sparse_code(signal.to(device), dictionary.to(device), LAM, solver=solver, steps=1000)
    assert snr_db(torch.from_numpy(expected), code[:, 0].cpu()) > 50


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista"])
@given(seed=st.integers(0, 999), lam=st.floats(0.1, 1.5))
def test_meets_the_optimality_conditions(solver, seed, lam):
    dictionary = unit_atoms(8, 20, seed, torch.complex128)
    signal = complex_noise(8, 3, seed=seed + 1, dtype=torch.complex128)
    code = sparse_code(signal, dictionary, lam, solver=solver, steps=800)
    pull, active = dictionary.mH @ (signal - dictionary @ code), code != 0
    assert pull.abs().max() <= 1.01 * lam
    torch.testing.assert_close(pull[active], lam * code[active].sgn(), atol=0.01 * lam, rtol=0)


def test_the_printed_solver_takes_the_printed_steps():
    dictionary, signal = unit_atoms(6, 10), complex_noise(6, 4, seed=1)
    step = 1 / torch.linalg.eigvalsh(dictionary.mH @ dictionary).max()
    codes = [torch.zeros(10, 4, dtype=torch.complex64)] * 2
    for i in range(1, 6):
        ahead = codes[-1] + i / (i + 1) * (codes[-1] - codes[-2])
        moved = ahead - step * dictionary.mH @ (dictionary @ ahead - signal)
        codes.append(moved.sgn() * (moved.abs() - step * LAM).relu())
    result = sparse_code(signal, dictionary, LAM, solver="paper", steps=5)
    torch.testing.assert_close(result, codes[-1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_batch_equals_its_items(solver, device):
    dictionary = unit_atoms(8, 20).to(device)
    signals = (complex_noise(2, 2, 8, 5) * torch.tensor([1, 30])[:, None, None]).to(device)
    codes = sparse_code(signals, dictionary, LAM, solver=solver, steps=20)
    single = sparse_code(signals[1, 0], dictionary, LAM, solver=solver, steps=20)
    assert snr_db(single, codes[1, 0]) > 80


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "paper"])
def test_gradients_are_correct(solver):
    signal = complex_noise(3, 2, dtype=torch.complex128).requires_grad_()
    dictionary = unit_atoms(3, 4, 1, torch.complex128).requires_grad_()
    steps = 6 if solver == "admm" else 400  # The printed step size is a constant to autograd.
    assert torch.autograd.gradcheck(
        lambda s, d: sparse_code(s, d, LAM, solver=solver, steps=steps),
        (signal, dictionary),
        atol=1e-3,
        fast_mode=True,
    )


def test_blocks_act_as_the_dense_dictionary():
    composite, rows = small_composite(), to_rows(complex_noise(2, 24, 5))
    dense, root = composite.dense(), composite.weights.sqrt()
    codes = [torch.randn_like(part) for part in composite.zeros(rows)]
    heard = from_rows(composite.synthesise(codes) * root)
    torch.testing.assert_close(heard, dense @ from_rows(torch.cat(codes, -1)))
    returned = from_rows(torch.cat(composite.analyse(rows * root), -1))
    torch.testing.assert_close(returned, dense.mH @ from_rows(rows))


def test_merged_rows_pose_the_same_problem():
    """With D = A diag(blocks) and the inverse M of its loaded Gram matrix, Dᴴ M S is the same."""
    composite, rows = small_composite(), to_rows(complex_noise(2, 24, 5))
    dense, merged = composite.dense(), Merged(composite)
    signal = from_rows(composite.weighted(rows))
    expected = dense.mH @ torch.linalg.solve(dense @ dense.mH + torch.eye(24), signal)
    solved = torch.linalg.solve(merged.gram(None) + torch.eye(21), merged.target(rows).mT)
    parts = to_rows(merged.unmix(solved.mT).mT).split([x.width for x in composite.blocks], -1)
    found = torch.cat(list(map(Atoms.analyse, composite.blocks, parts)), -1)
    torch.testing.assert_close(from_rows(found), expected)


@pytest.mark.parametrize("kind", [Admm, Fista])
def test_a_small_memory_budget_changes_nothing(kind, monkeypatch):
    rows, solver = to_rows(complex_noise(2, 24, 200)), kind(small_composite(), LAM, torch.ones(2))
    whole, sizes, iterate = solver.solve(rows, None, 5), [], solver.iterate
    monkeypatch.setattr(base, "CPU_BLOCK_BYTES", 1)
    monkeypatch.setattr(solver, "iterate", lambda s, *a: sizes.append(s.shape[1]) or iterate(s, *a))
    torch.testing.assert_close(solver.solve(rows, None, 5), whole)
    assert sizes == [50] * 4


@pytest.mark.parametrize("kind", [Admm, Fista])
@pytest.mark.slow
def test_the_loop_compiles_as_one_graph(kind):
    rows, composite = to_rows(complex_noise(2, 24, 5)), small_composite()
    solver, state = kind(composite, LAM, torch.ones(2)), composite.zeros(rows)
    compiled = torch.compile(solver.iterate, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(rows, state, 2), solver.iterate(rows, state, 2))


def test_products_fall_back_when_onednn_fails(monkeypatch):
    dictionary, signal = unit_atoms(16, 40), complex_noise(16, 9)
    fast = sparse_code(signal, dictionary, LAM)

    def broken(*_):
        raise RuntimeError("no such kernel")

    monkeypatch.setattr(products, "_packed_product", broken)
    assert snr_db(fast, sparse_code(signal, dictionary, LAM)) > 80


def test_auto_precision_needs_the_instructions(monkeypatch):
    monkeypatch.setattr(products, "_cpu_has_bfloat16", lambda: False)
    assert products.product_dtype("auto", torch.ones(1)) == torch.float32


@pytest.fixture(scope="module")
def real_problem():
    problem = Problem(Setup(torch.device("cpu"), 1))
    problem.rows, problem.signal = problem.rows[:, 20::16], problem.signal[:, 20::16]
    return problem


@pytest.mark.slow
def test_the_default_steps_end_near_1000_printed_steps(real_problem):
    printed = real_problem.cost(real_problem.by_blocks(Printed, "float32", 1000))
    for kind, excess in ((Admm, 1.01), (Adaptive, 1.02)):
        steps = FusionSettings().rtf_updates * kind.steps_per_round
        assert real_problem.cost(real_problem.by_blocks(kind, "auto", steps)) < excess * printed


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.003, 0.06, 1.0])
def test_bfloat16_reaches_the_cost_of_float32(real_problem, lam):
    signal, dense = real_problem.signal, real_problem.dense
    rough, exact = (
        cost(signal, dense, sparse_code(signal, dense, lam, steps=40, precision=precision), lam)
        for precision in ("bfloat16", "float32")
    )
    assert rough == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("solver", SOLVERS)
def test_silence_gives_zero_codes(solver):
    silence = torch.zeros(8, 3, dtype=torch.complex64)
    assert not sparse_code(silence, unit_atoms(8, 20), LAM, solver=solver, steps=5).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": torch.zeros(3, 8)}, r"\(3, 8\) and \(8, 20\)"),
        ({"signal": torch.zeros(8, 3, dtype=torch.int16)}, "torch.int16"),
        ({"lam": -1}, "-1"),
        ({"solver": "omp"}, "'omp'"),
        ({"steps": 0}, "steps"),
    ],
)
def test_errors_show_what_was_received(change, message):
    arguments = {"signal": torch.zeros(8, 3), "dictionary": unit_atoms(8, 20), "lam": LAM}
    with pytest.raises(WindFuseError, match=message):
        sparse_code(**arguments | change)


@pytest.mark.parametrize("asks_the_host", [True, False])
def test_a_failed_factorisation_still_solves_its_problem(asks_the_host, device, monkeypatch):
    dictionary = unit_atoms(8, 5).to(device).requires_grad_()
    signals = complex_noise(2, 8, 3, seed=1).to(device)
    expected, gram = sparse_code(signals, dictionary, 1e-5, steps=100).detach(), Merged.gram
    # As rounding would, for the second item alone: the three zero eigenvalues turn negative.
    error = torch.tensor([0, 3e-3])[:, None, None].to(device) * torch.eye(8, device=device)
    monkeypatch.setattr(Merged, "gram", lambda *given: gram(*given) - error)
    monkeypatch.setattr(admm, "on_host", lambda _: asks_the_host)
    monkeypatch.setattr(admm, "may_use_tf32", lambda: not asks_the_host)
    codes = sparse_code(signals, dictionary, 1e-5, steps=100)
    assert snr_db(expected[0], codes[0].detach()) > 30
    assert snr_db(expected[1], codes[1].detach()) > 30
    assert torch.autograd.grad(codes.abs().sum(), dictionary)[0].isfinite().all()


def test_a_dictionary_whose_squares_overflow_is_solved(device):
    signal, dictionary = complex_noise(8, 3).to(device), unit_atoms(8, 20).to(device)
    found = 1e25 * sparse_code(signal, 1e25 * dictionary, 1e25 * LAM)
    assert snr_db(sparse_code(signal, dictionary, LAM), found) > 80


@pytest.mark.slow
def test_the_preconditioner_lowers_the_cost_of_the_same_steps(real_problem):
    adaptive, plain = (
        real_problem.cost(real_problem.by_blocks(kind, "float32", 25)) for kind in (Adaptive, Admm)
    )
    assert adaptive < 0.995 * plain
