"""Both layers as ordinary torch modules."""

import copy
import io
import os

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode

from support import FAKE_GPU, complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.functional import sparse_code
from windfuse_torch.nn import DictionaryFusion, SparseCoder

ATOMS = [unit_atoms(9, count, seed=count) for count in (12, 5, 4)]
SPECTRA = complex_noise(2, 2, 9, 10, seed=1)
EVERYTHING = {SparseCoder: ("dictionary", "lam"), DictionaryFusion: ("lam", "eta", "dictionary")}


@pytest.fixture(params=[SparseCoder, DictionaryFusion], ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


def build(kind, size=1, **options):
    options = {"lam": 0.5, "steps": 3, "learn": EVERYTHING[kind]} | options
    if kind is SparseCoder:
        return SparseCoder(size * ATOMS[0], **options)
    return DictionaryFusion(*(size * each for each in ATOMS), rtf_updates=2, **options)


def run(layer, spectra=SPECTRA, **options):
    return layer(*spectra[: 1 if isinstance(layer, SparseCoder) else 2], **options)


def dictionaries(layer):
    return [layer.dictionary] if isinstance(layer, SparseCoder) else layer.dictionaries.values()


def train(layer, optimiser, sign=1, steps=2):
    for _ in range(steps):
        optimiser.zero_grad()
        (sign * run(layer).abs().sum()).backward()
        optimiser.step()
    return layer


def trained(kind):
    layer = build(kind)
    return train(layer, torch.optim.Adam(layer.parameters(), lr=0.1))


@pytest.mark.parametrize(
    ("kind", "learn", "sizes"),
    [
        (SparseCoder, (), []),
        (SparseCoder, "lam", [1]),
        (SparseCoder, ["dictionary"], [9 * 12 * 2]),
        (DictionaryFusion, (), []),
        (DictionaryFusion, "eta", [1]),
        (DictionaryFusion, ("lam", "wind"), [9 * 5 * 2, 1]),
        (DictionaryFusion, "dictionary", [9 * 12 * 2, 9 * 5 * 2, 9 * 4 * 2]),
    ],
)
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_learn_says_what_is_a_parameter(kind, learn, sizes, gradient, device):
    layer = build(kind, learn=learn, gradient=gradient).to(device)
    assert [each.numel() for each in layer.parameters()] == sizes
    result = run(layer, SPECTRA.to(device))
    assert result.requires_grad == bool(sizes)
    if sizes:
        result.abs().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in layer.parameters())


@pytest.mark.slow
@given(
    optimiser=st.sampled_from([torch.optim.SGD, torch.optim.Adam, torch.optim.RMSprop]),
    rate=st.sampled_from([0.1, 1e3, 1e25]),
    sign=st.sampled_from([1, -1]),
)
def test_the_constraints_hold_under_any_optimiser(kind, optimiser, rate, sign):
    layer = build(kind, size=3)
    train(layer, optimiser(layer.parameters(), lr=rate), sign)
    assert 0 < layer.lam < torch.inf
    assert kind is SparseCoder or 0 < layer.eta < 1
    for dictionary in dictionaries(layer):
        torch.testing.assert_close(dictionary.norm(dim=0), torch.ones(dictionary.shape[1]))
    assert run(layer).isfinite().all()


def test_training_leaves_the_given_tensors_alone():
    dictionary, lam = ATOMS[0].clone(), torch.full((12, 1), 0.5)
    layer = SparseCoder(dictionary, lam, learn=("dictionary", "lam"), steps=3)
    train(layer, torch.optim.SGD(layer.parameters(), lr=0.1))
    assert torch.equal(dictionary, ATOMS[0])
    assert (lam == 0.5).all()
    assert not torch.allclose(layer.dictionary, dictionary)


@pytest.mark.parametrize("learns", [True, False])
def test_a_state_dict_carries_all_that_was_learnt(kind, learns):
    layer = trained(kind)
    fresh = build(kind, size=2, lam=0.1, **({} if learns else {"learn": ()}))
    assert snr_db(run(layer).detach(), run(fresh).detach()) < 30
    fresh.load_state_dict(layer.state_dict())
    torch.testing.assert_close(run(fresh), run(layer), atol=1e-3, rtol=1e-3)


def test_copies_and_pickles_are_equal_and_independent(kind):
    layer = trained(kind).requires_grad_(False)
    expected, file = run(layer), io.BytesIO()
    torch.save(layer, file)
    twins = copy.deepcopy(layer), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for weight in layer.parameters():
        weight.data.add_(0.3)
    assert snr_db(expected, run(layer)) < 30
    for twin in twins:
        torch.testing.assert_close(run(twin), expected)


def test_a_change_of_type_keeps_the_imaginary_parts(kind, device):
    layer = build(kind)
    expected = run(layer).detach()
    found = run(layer.to(device, torch.float64), SPECTRA.to(device, torch.complex128)).detach()
    assert {found.dtype, *(each.dtype for each in dictionaries(layer))} == {torch.complex128}
    assert snr_db(expected, found.cpu()) > 70
    with pytest.raises(WindFuseError, match="float32 or float64, got torch.float16"):
        run(layer.half(), SPECTRA.to(device))


def test_the_callers_modes_and_defaults_do_not_reach_in(kind):
    layer = build(kind, learn="lam")
    with torch.inference_mode():
        expected = run(layer, lengths=[10, 7])
    with torch.autocast("cpu"), torch.device("meta"):
        found = run(layer, lengths=[10, 7])
    found.abs().sum().backward()
    assert snr_db(expected, found.detach()) > 70


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("solver", ["adaptive", "fista"])
def test_nothing_leaves_the_device_or_reads_a_value(kind, solver, gradient):
    """Meta tensors have no values, and refuse arrays from the host."""
    layer = build(kind, solver=solver, gradient=gradient, steps=1).to("meta")
    layer.gradient_steps = 2 if gradient == "implicit" else None
    result = run(layer, SPECTRA.to("meta"), lengths=[10, 7])
    result.abs().sum().backward()
    assert all(each.is_meta for each in (result, *(each.grad for each in layer.parameters())))
    assert "lam=..." in repr(layer)


@pytest.mark.slow
def test_they_run_on_a_fake_gpu(kind):
    with FakeTensorMode(), torch.no_grad():
        atoms = torch.empty(3, 9, 12, dtype=torch.complex64, device=FAKE_GPU)
        layer = kind(*atoms[: 1 if kind is SparseCoder else 3], steps=1, learn=EVERYTHING[kind])
        spectra = torch.empty(2, 2, 9, 10, dtype=torch.complex64, device=FAKE_GPU)
        assert run(layer, spectra.unbind()).device.type == FAKE_GPU


@pytest.mark.slow
@pytest.mark.parametrize("learns", [False, True])
def test_they_compile_as_one_graph(kind, learns, device):
    layer = build(kind, steps=2, **({} if learns else {"learn": ()})).to(device)
    backend = "inductor" if os.environ.get("WINDFUSE_TEST_COMPILE") else "aot_eager"
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    spectra = SPECTRA.to(device)[: 1 if kind is SparseCoder else 2]
    expected, found = layer(*spectra), compiled(*spectra)
    assert snr_db(expected.detach(), found.detach()) > 70
    if learns:
        slopes = (
            torch.autograd.grad(x.abs().sum(), list(layer.parameters())) for x in (expected, found)
        )
        assert min(map(snr_db, *slopes)) > 50


@pytest.mark.slow
def test_sparse_code_compiles_as_one_graph_if_it_has_its_steps():
    def code(signal, steps):
        return sparse_code(signal, ATOMS[0], 0.5, steps=steps)

    for steps in (17, None):
        compiled = torch.compile(code, fullgraph=bool(steps), backend="aot_eager")
        assert snr_db(code(SPECTRA[0], steps), compiled(SPECTRA[0], steps)) > 70


def test_they_print_their_settings(kind):
    text = repr(build(kind, solver="fista", gradient="implicit", learn="lam"))
    for phrase in ("lam=0.5", "solver='fista'", "steps=3", "'implicit'", "learn=('lam',)"):
        assert phrase in text
    assert "bins=9, atoms=12" in text
    assert kind is SparseCoder or "eta=0.4" in text
