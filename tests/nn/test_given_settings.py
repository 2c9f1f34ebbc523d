"""`DictionaryFusion` with λ, η and H given for each call."""

import pytest
import torch

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.functional import sparse_code
from windfuse_torch.native import admm
from windfuse_torch.nn import DictionaryFusion

DOUBLE = torch.complex128
ATOMS = [unit_atoms(8, count, seed=count, dtype=DOUBLE) for count in (12, 5, 4)]
ATOMS[1][5:] = ATOMS[2][6:] = 0
SPECTRA = complex_noise(2, 2, 8, 6, seed=1, dtype=DOUBLE)
RTF = complex_noise(2, 8, seed=2, dtype=DOUBLE)
LAM = 0.2 + complex_noise(2, 21, 6, seed=3, dtype=torch.float64).abs() / 3
ETA = complex_noise(2, 8, seed=4, dtype=torch.float64).sigmoid()
SOLVERS = ["adaptive", "admm", "fista", "paper", "split"]


@pytest.mark.parametrize("solver", SOLVERS[:-1])
def test_with_no_updates_it_is_one_lasso_with_those_settings(solver, device):
    layer = DictionaryFusion(*ATOMS, solver=solver, steps=300, rtf_updates=0, normalise=False)
    given = {"lam": LAM.to(device), "eta": ETA.to(device), "rtf": RTF.to(device)}
    parts = layer.to(device)(*SPECTRA.to(device), **given, return_parts=True)
    speech, wind, noise = ATOMS
    noises = torch.block_diag(wind, noise).expand(2, -1, -1)
    dense = torch.cat(
        [torch.cat([speech.expand(2, -1, -1), RTF[..., None] * speech], 1), noises], 2
    )
    roots = torch.cat([ETA, 1 - ETA], 1).sqrt()[..., None]
    expected = sparse_code(roots * torch.cat(list(SPECTRA), 1), roots * dense, LAM, steps=400)
    assert snr_db(expected, torch.cat(parts[4:], 1).cpu()) > 35
    torch.testing.assert_close(parts.rtf.cpu(), RTF)


@pytest.mark.slow
def test_split_solves_the_same_problem():
    split, admm = (
        DictionaryFusion(*ATOMS, lam=0.3, solver=solver, steps=300, rtf_updates=0)
        for solver in ("split", "admm")
    )
    given = {"lam": 10 * LAM, "eta": ETA, "rtf": RTF, "return_parts": True}
    assert min(map(snr_db, admm(*SPECTRA, **given), split(*SPECTRA, **given))) > 35


@pytest.mark.parametrize("solver", SOLVERS)
def test_given_numbers_act_as_the_layers_own_and_each_clip_keeps_its_own(solver):
    options = {"solver": solver, "steps": 3, "rtf_updates": 2}
    own = DictionaryFusion(*ATOMS, lam=2.0, eta=0.7, **options)
    other = DictionaryFusion(*ATOMS, lam=2.0 if solver == "split" else 0.1, **options)
    lam, eta = torch.tensor([5.0, 2.0])[:, None, None], torch.tensor([[0.1], [0.7]])
    assert snr_db(own(*SPECTRA)[1], other(*SPECTRA, lam=lam, eta=eta)[1]) > 100
    assert snr_db(own(*SPECTRA), other(*SPECTRA, lam=2, eta=0.7)) > 100


def test_each_sensor_takes_the_lambda_of_the_sensors_atoms(monkeypatch):
    monkeypatch.setattr(admm, "FEWEST_CODES", 0)
    layer, lam = DictionaryFusion(*ATOMS).float(), torch.tensor([1.0] * 17 + [1e4] * 4)[:, None]
    acoustic, sensors = SPECTRA[0, 0].cfloat(), SPECTRA[1].cfloat()
    parts = layer(acoustic, sensors, lam=lam, return_parts=True)
    assert parts.wind_code.any()
    assert not parts.contact_noise_code.any()


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "admm", "steps": 2},
        {"solver": "split", "steps": 2},
        pytest.param(
            {"solver": "fista", "steps": 500, "gradient": "implicit", "gradient_steps": 100},
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda options: options["solver"],
)
def test_gradients_reach_them(options):
    layer = DictionaryFusion(*ATOMS, rtf_updates=0, **options)
    inputs = [each.clone().requires_grad_() for each in (10 * LAM, ETA, RTF)]

    def speech(lam, eta, rtf):
        return layer(*SPECTRA, lam=lam, eta=eta, rtf=rtf)

    assert torch.autograd.gradcheck(speech, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("solver", ["adaptive", "fista", "split"])
def test_the_ends_of_their_ranges_give_finite_gradients(solver):
    lam, eta = (LAM * (LAM > 0.4)).float().requires_grad_(), ETA.round().float().requires_grad_()
    layer = DictionaryFusion(*ATOMS, solver=solver, steps=3).float()
    layer(*SPECTRA.cfloat(), lam=lam, eta=eta).abs().sum().backward()
    assert all(each.grad.isfinite().all() for each in (lam, eta))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lam": torch.ones(12, 1)}, r"lam must broadcast .*\(2, 21, 6\), got \(12, 1\)"),
        ({"lam": -LAM}, "lam must be finite and not negative"),
        ({"eta": torch.ones(6)}, r"eta must broadcast .*\(2, 8\), got \(6,\)"),
        ({"eta": 1.5}, "eta must be from 0 to 1, got 1.5"),
        ({"eta": ETA + 1}, "eta must be from 0 to 1"),
    ],
)
def test_bad_ones_are_shown(given, message):
    with pytest.raises(WindFuseError, match=message):
        DictionaryFusion(*ATOMS)(*SPECTRA, **given)
