"""The printed algorithms do what the paper says, and the tuned code agrees with them."""

from itertools import islice

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, fuse, snr_db, unit_atoms
from windfuse_torch import paper
from windfuse_torch.functional import learn_dictionary, sparse_code
from windfuse_torch.fusion.alternation import FusionSettings, composite_for
from windfuse_torch.sparse import dictionary_learning
from windfuse_torch.sparse.composite import Atoms
from windfuse_torch.sparse.dictionary_learning import DictionaryUpdate
from windfuse_torch.storage import DICTIONARIES

LAM, ETA = 0.3, 0.4
MATRICES = [unit_atoms(8, count, seed=count) for count in (12, 5, 4)]
ATOMS = {n: Atoms(m, torch.float32) for n, m in zip(DICTIONARIES, MATRICES, strict=True)}
SPECTRA, RTF = complex_noise(2, 2, 8, 30, seed=1), complex_noise(2, 8, seed=2)
FRAMES = complex_noise(8, 100, seed=3)


def first_update(solver):
    start = DictionaryUpdate(0, MATRICES[0], torch.inf, 0)
    options = {"solver": solver, "steps": 400, "precision": "float32", "resume": start}
    return next(learn_dictionary(FRAMES, 12, LAM, updates=1, **options))


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_a_tuned_update_is_algorithm_1s_but_for_its_damping(solver, monkeypatch):
    code, dictionary = next(paper.train_dictionary(FRAMES, MATRICES[0], LAM, 400))
    assert snr_db(dictionary, first_update(solver).dictionary) > 40
    monkeypatch.setattr(dictionary_learning, "_DAMPING", 0)
    tuned = first_update(solver)
    assert snr_db(dictionary, tuned.dictionary) > 50
    assert 100 * tuned.cost == pytest.approx(paper.cost(FRAMES, MATRICES[0], code, LAM), rel=1e-3)


def test_algorithm_1_keeps_an_unused_atom():
    start = torch.eye(3, dtype=torch.complex64)
    frames = FRAMES[:3] * torch.tensor([[1], [1], [0]])
    *_, (_, dictionary) = islice(paper.train_dictionary(frames, start, LAM, 20), 3)
    assert torch.equal(dictionary[:, 2], start[:, 2])
    torch.testing.assert_close(dictionary.norm(dim=0), torch.ones(3))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista"])
@given(seed=st.integers(0, 999), lam=st.floats(0.1, 1))
def test_the_tuned_solvers_reach_algorithm_2s_cost(solver, seed, lam):
    signal, dictionary = complex_noise(8, 3, seed=seed), MATRICES[0]
    printed = paper.sparse_coding(signal, dictionary, signal.new_zeros(12, 3), lam, 200)
    tuned = sparse_code(signal, dictionary, lam, solver=solver, steps=100)
    costs = [paper.cost(signal, dictionary, code, lam) for code in (printed, tuned)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)


def test_the_blocks_are_equation_8():
    blocks = composite_for(ATOMS, (0, 1), ETA, RTF)
    torch.testing.assert_close(blocks.dense(), paper.composite(MATRICES, RTF, ETA))


@pytest.mark.parametrize("solver", ["admm", "fista"])
def test_tuned_fusion_is_algorithm_3(solver):
    printed = paper.enhance(SPECTRA, MATRICES, RTF, ETA, LAM, 2, 300)
    tuned = fuse(SPECTRA, ATOMS, RTF, FusionSettings(LAM, ETA, solver, 300, 2))
    assert min(map(snr_db, printed, tuned)) > 40


def test_the_paper_solver_runs_on_the_printed_algorithms():
    result = fuse(SPECTRA, ATOMS, RTF, FusionSettings(LAM, ETA, "paper", 5, 2))
    torch.testing.assert_close(tuple(result), paper.enhance(SPECTRA, MATRICES, RTF, ETA, LAM, 2, 5))
    _, dictionary = next(paper.train_dictionary(FRAMES, MATRICES[0], LAM, 400))
    assert snr_db(dictionary, first_update("paper").dictionary) > 80
