import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.functional import sparse_code
from windfuse_torch.nn import SparseCoder

DICTIONARY = 2 * unit_atoms(8, 12, dtype=torch.complex128)
SIGNAL = complex_noise(3, 8, 6, seed=1, dtype=torch.complex128)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("lam", [0.0, 0.4, torch.linspace(0.2, 1, 12).double()[:, None]])
def test_it_is_sparse_code(real, lam, device):
    signal, dictionary = ((each.real if real else each) for each in (SIGNAL, DICTIONARY))
    options = {"solver": "fista", "steps": 20, "tolerance": 0.1}
    coder = SparseCoder(dictionary, lam, **options).to(device)
    expected = sparse_code(signal, dictionary, lam, **options)
    torch.testing.assert_close(coder(signal.to(device)).cpu(), expected)


def test_the_default_lambda_is_the_papers():
    assert SparseCoder(DICTIONARY).lam.item() == pytest.approx(8**-0.5)


def test_a_changed_setting_takes_effect():
    coder = SparseCoder(DICTIONARY, 0.4)
    coder.solver, coder.steps = "paper", 3
    expected = sparse_code(SIGNAL, DICTIONARY, 0.4, solver="paper", steps=3)
    torch.testing.assert_close(coder(SIGNAL), expected)
    with pytest.raises(AttributeError):
        coder.lam = 0.1


@pytest.mark.slow
@given(
    lengths=st.lists(st.integers(0, 6), min_size=3, max_size=3),
    solver=st.sampled_from(["admm", "adaptive", "fista"]),
    warm=st.booleans(),
)
def test_each_item_of_a_padded_batch_comes_out_as_alone(lengths, solver, warm):
    coder = SparseCoder(DICTIONARY, 0.4, solver=solver, steps=16)
    padded, init = SIGNAL.clone(), complex_noise(3, 12, 6, dtype=SIGNAL.dtype)
    for item, length in zip(padded, lengths, strict=True):
        item[:, length:] = torch.nan
    codes = coder(padded, lengths=lengths, init=init if warm else None)
    for code, signal, start, length in zip(codes, SIGNAL, init, lengths, strict=True):
        alone = coder(signal[:, :length], init=start[:, :length] if warm else None)
        torch.testing.assert_close(code[:, :length], alone)
        assert not code[:, length:].any()


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_training_finds_a_planted_lambda(gradient, device):
    planted = torch.linspace(0.5, 1.5, 6)[:, None].to(device)
    signal, dictionary = complex_noise(8, 60).to(device), unit_atoms(8, 6, 1).to(device)
    target = sparse_code(signal, dictionary, planted)
    coder = SparseCoder(dictionary, torch.ones(6), learn="lam", steps=15, gradient=gradient)
    optimiser = torch.optim.SGD(coder.parameters(), lr=0.02)
    for _ in range(20):
        optimiser.zero_grad()
        (coder(signal) - target).abs().square().sum().backward()
        optimiser.step()
    assert snr_db(planted, coder.lam.detach()) > 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dictionary": torch.ones(2, 8, 12)}, r"\(F, N\), got torch.float32 \(2, 8, 12\)"),
        ({"dictionary": [[1.0]]}, "got list"),
        ({"dictionary": torch.full((8, 12), torch.nan)}, "NaN"),
        ({"dictionary": torch.zeros(8, 12), "learn": "dictionary"}, "atom of zeros"),
        ({"lam": torch.ones(5)}, r"\(12,\) .* got \(5,\)"),
        ({"lam": -0.5}, "-0.5"),
        ({"lam": 0, "learn": "lam"}, "learnt lambda must start .* got 0"),
        ({"learn": ("lam", "eta")}, "dictionary, lam, got 'eta'"),
        ({"learn": True}, "got True"),
        ({"solver": "split"}, "'split'"),
        ({"precision": "half"}, "'half'"),
    ],
)
def test_bad_settings_are_refused_at_once(arguments, message):
    with pytest.raises(WindFuseError, match=message):
        SparseCoder(**{"dictionary": DICTIONARY} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": SIGNAL.mT}, r"\(3, 6, 8\) and \(8, 12\)"),
        ({"signal": SIGNAL.to("meta")}, "on meta"),
        ({"signal": None, "lengths": [1]}, "got None"),
        ({"lengths": [6, 6, 7]}, "0 to 6 frames, got 7"),
        ({"lengths": [6, 6]}, r"\(3,\), got \(2,\)"),
        ({"lengths": [6, 6, 6], "init": torch.ones(8, 6)}, r"init .* got \(8, 6\)"),
    ],
)
def test_bad_input_is_shown(arguments, message):
    with pytest.raises(WindFuseError, match=message):
        SparseCoder(DICTIONARY)(**{"signal": SIGNAL} | arguments)
