"""The compiled loops against their plain twins."""

import shutil
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import parametrizations, parametrize, prune

from support import complex_noise, fuse, shrunk, snr_db, stream_through, unit_atoms, windy
from windfuse_torch import WindFuse
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.native import admm, jit, split
from windfuse_torch.native.admm import COMPILED, CompiledAdmm
from windfuse_torch.sparse.composite import Atoms
from windfuse_torch.sparse.solvers import base as solvers
from windfuse_torch.storage import DICTIONARIES

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="no C compiler"
)


@pytest.mark.slow
@given(
    solver=st.sampled_from(list(COMPILED)),
    channels=st.sampled_from([(0, 1), (0,), (1,)]),
    eta=st.sampled_from([0.0, 0.4, 1.0]),
    bands=st.tuples(*[st.integers(1, 40)] * 3),
    counts=st.tuples(*[st.sampled_from([1, 7, 256, 300])] * 3),
)
def test_compiled_admm_takes_the_plain_steps(solver, channels, eta, bands, counts):
    atoms = {
        name: Atoms(
            unit_atoms(40, count, band) * (torch.arange(40) < band)[:, None], torch.float32, band
        )
        for name, band, count in zip(DICTIONARIES, bands, counts, strict=True)
    }
    problem = complex_noise(2, 2, 40, 9), atoms, complex_noise(2, 40, seed=1)
    settings = FusionSettings(lam=0.05, eta=eta, solver=solver, steps=3, rtf_updates=2)
    plain, compiled = (
        fuse(*problem, settings, channels, kind) for kind in (None, COMPILED[solver])
    )
    torch.testing.assert_close(compiled[:3], plain[:3], atol=2e-3, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "decibels"), [("float32", 90), ("bfloat16", 35)])
def test_a_large_problem_is_compiled_and_sounds_the_same(precision, decibels, monkeypatch):
    model = shrunk("fusion", 300, precision=precision, steps=3, rtf_updates=2)
    batch, calls, iterate = (
        torch.stack([windy(2), 3 * windy(2).flip(-1)], 1),
        [],
        CompiledAdmm.iterate,
    )
    monkeypatch.setattr(solvers, "CPU_BLOCK_BYTES", 1)
    monkeypatch.setattr(CompiledAdmm, "iterate", lambda *a: calls.append(1) or iterate(*a))
    compiled = model(*batch)
    assert len(calls) == 4  # Two rounds of two blocks.
    monkeypatch.setattr(admm, "FEWEST_CODES", 1e12)
    assert snr_db(model(*batch), compiled) > decibels
    assert len(calls) == 4


@pytest.mark.parametrize("method", ["fusion", "wiener", "acoustic", "contact"])
def test_a_compiled_frame_is_the_plain_one(method, monkeypatch):
    model, channels = WindFuse.from_pretrained("tuned", method), windy(1)[:, 4000:12_000]
    calls, iterate = [], split._CompiledSplitting.iterate
    spy = lambda *a: calls.append(1) or iterate(*a)  # noqa: E731
    monkeypatch.setattr(split._CompiledSplitting, "iterate", spy)
    plain = stream_through(model.stream(), channels, 8000)
    assert not calls
    assert snr_db(plain, stream_through(model.stream(), channels, 256)) > 70
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_working_compiler_the_plain_loops_run(compiler, monkeypatch):
    channels, live = windy(1), WindFuse.from_pretrained("tuned", "fusion")
    large = shrunk("fusion", 600, precision="float32", steps=2, rtf_updates=1)
    expected = large(*channels), stream_through(live.stream(), channels[:, :3000], 256)
    monkeypatch.setenv("CC", compiler)
    for module, name in ((admm, "_threshold"), (split, "_split")):
        assert jit.kernel.__wrapped__(*getattr(module, name).args) is None
        monkeypatch.setattr(module, name, lambda: None)
    assert snr_db(expected[0], large(*channels)) > 80
    assert snr_db(expected[1], stream_through(live.stream(), channels[:, :3000], 256)) > 60


@pytest.mark.slow
@pytest.mark.parametrize("pruned", [True, False])
def test_a_gru_that_lists_its_weights_in_another_order_streams_alike(pruned):
    model, channels, name = (
        WindFuse.from_pretrained("small"),
        windy(1)[:, 8000:12_000],
        "weight_ih_l0",
    )
    expected, gru = stream_through(model.stream(), channels, 256), model.learned.network.recurrence
    if pruned:
        prune.remove(prune.identity(gru, name), name)
    else:
        parametrize.remove_parametrizations(parametrizations.weight_norm(gru, name), name)
    assert snr_db(expected, stream_through(model.stream(), channels, 256)) > 70
