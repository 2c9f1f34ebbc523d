import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from support import calm, complex_noise, read, snr_db, unit_atoms, windy, write
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning, paper
from windfuse_torch.functional import istft, sparse_code, stft
from windfuse_torch.fusion.rtf import initial_rtf, least_squares_rtf
from windfuse_torch.native import admm
from windfuse_torch.nn import DictionaryFusion

DOUBLE = torch.complex128
LAM, ETA = 0.3, 0.4
COUNTS = 12, 5, 4
ATOMS = [unit_atoms(8, count, seed=count, dtype=DOUBLE) for count in COUNTS]
ACOUSTIC = complex_noise(2, 8, 20, seed=1, dtype=DOUBLE)
SENSORS = complex_noise(2, 3, 8, 20, seed=2, dtype=DOUBLE)
CONTACT = SENSORS[:, 0]
# It begins and ends with zeros, because `stft` pads with zeros and `WindFuse` with the end values.
CLIP = pad(windy(1)[:, 4001:11_999], (1, 1))


def bare(**options):
    """Return Algorithm 3 with nothing round it."""
    defaults = {"lam": LAM, "eta": ETA, "rtf_updates": 2, "normalise": False}
    return DictionaryFusion(*ATOMS, **defaults | options)


def printed(steps):
    spectra, rtf = torch.stack([ACOUSTIC, CONTACT], 1), initial_rtf(ACOUSTIC, CONTACT)[0]
    return paper.enhance(spectra, ATOMS, rtf, ETA, LAM, 2, steps)


def enhanced(layer, clip=CLIP, frame=512):
    with torch.no_grad():
        return istft(layer(*stft(clip, frame=frame, keep_offset=False)), clip.shape[-1])


def test_with_the_printed_solver_it_takes_algorithm_3s_steps(device):
    layer = bare(solver="paper", steps=7).to(device)
    parts = layer(ACOUSTIC.to(device), CONTACT.to(device), return_parts=True)
    torch.testing.assert_close(parts[:4], printed(7), check_device=False)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "steps"), [("adaptive", 900), ("admm", 500), ("fista", 300)])
def test_the_other_solvers_reach_algorithm_3s_result(solver, steps):
    parts = bare(solver=solver, steps=steps)(ACOUSTIC, CONTACT, return_parts=True)
    assert min(map(snr_db, printed(300), parts)) > 40


@pytest.mark.slow
def test_several_sensors_and_a_lambda_for_each_atom_are_one_large_lasso():
    lam, rtf = torch.linspace(0.2, 0.5, sum(COUNTS)).double(), complex_noise(3, 8, dtype=DOUBLE)
    layer = bare(lam=lam, solver="fista", steps=400, rtf_updates=1)
    parts = layer(ACOUSTIC[0], SENSORS[0], rtf=rtf, return_parts=True)

    speech, wind, noise = ATOMS
    roots = torch.tensor([ETA] * 8 + [1 - ETA] * 24).sqrt()[:, None]
    through_paths = torch.cat([speech, *(rtf[..., None] * speech)])
    dictionary = torch.cat([through_paths, torch.block_diag(wind, noise, noise, noise)], dim=1)
    signal = torch.cat([ACOUSTIC[0], *SENSORS[0]])
    lams = torch.cat([lam, lam[-4:], lam[-4:]])[:, None]
    expected = sparse_code(roots * signal, roots * dictionary, lams, solver="paper")
    found = torch.cat([parts.speech_code, parts.wind_code, *parts.contact_noise_code])
    assert snr_db(expected, found) > 50
    updated = least_squares_rtf(SENSORS[0] - parts.contact_noise, parts.speech.expand(3, -1, -1))
    torch.testing.assert_close(parts.rtf, updated)


def test_each_sensor_gets_its_own_transfer_function():
    speech = ATOMS[0][:, :2] @ complex_noise(2, 60, dtype=DOUBLE) * (torch.arange(60) % 3 > 0)
    rtf = complex_noise(3, 8, seed=4, dtype=DOUBLE) * torch.tensor([[1], [0.01], [30]])
    hiss = 1e-3 * complex_noise(4, 8, 60, seed=5)
    sensors = rtf[..., None] * speech + rtf.abs().mean(1)[:, None, None] * hiss[1:]
    layer = DictionaryFusion(*ATOMS, lam=0.5, steps=30)
    assert min(map(snr_db, rtf, layer(speech + hiss[0], sensors, return_parts=True).rtf)) > 15


@pytest.mark.parametrize("solver", ["adaptive", "split"])
def test_the_parts_are_the_dictionaries_times_the_codes(solver):
    layer = bare(lam=torch.rand(sum(COUNTS)) + 0.1, solver=solver, normalise=True)
    contact = 0.01 * (CONTACT[:, None] if solver == "split" else SENSORS)
    parts = layer(ACOUSTIC, contact, return_parts=True)
    assert (parts.contact_noise.shape, parts.rtf.shape) == (contact.shape, contact.shape[:-1])
    torch.testing.assert_close(parts.speech, layer(ACOUSTIC, contact))
    for name, dictionary in layer.dictionaries.items():
        code = getattr(parts, f"{name}_code")
        torch.testing.assert_close(dictionary @ code, getattr(parts, name))


def test_a_given_rtf_is_at_the_inputs_level():
    layer, rtf = bare(normalise=True), initial_rtf(ACOUSTIC, CONTACT)[0]
    louder = layer(3 * ACOUSTIC, 300 * CONTACT, rtf=100 * rtf)
    torch.testing.assert_close(louder, 3 * layer(ACOUSTIC, CONTACT, rtf=rtf))
    assert snr_db(louder / 3, layer(ACOUSTIC, CONTACT)) > 40
    assert snr_db(louder / 3, layer(ACOUSTIC, CONTACT, rtf=-rtf)) < 20


def test_a_silent_sensor_changes_nothing():
    layer = bare(solver="fista", steps=20, normalise=True)
    with_silence = layer(ACOUSTIC, torch.stack([0 * CONTACT, CONTACT], 1))
    assert snr_db(layer(ACOUSTIC, CONTACT), with_silence) > 30


@pytest.mark.slow
@given(
    lengths=st.lists(st.integers(0, 20), min_size=2, max_size=2),
    solver=st.sampled_from(["adaptive", "fista", "split"]),
)
def test_each_item_of_a_padded_batch_comes_out_as_alone(lengths, solver):
    layer = bare(solver=solver, steps=3, normalise=True, learn=("lam", "eta", "dictionary"))
    contact = CONTACT if solver == "split" else SENSORS
    padded = ACOUSTIC.clone()
    padded[0, :, lengths[0] :] = torch.nan
    speech = layer(padded, contact, lengths=torch.tensor(lengths))
    for index, length in enumerate(lengths):
        assert not speech[index, :, length:].any()
        if length:
            alone = layer(ACOUSTIC[index, :, :length], contact[index, ..., :length])
            torch.testing.assert_close(speech[index, :, :length], alone, atol=1e-5, rtol=1e-5)
    speech.abs().sum().backward()
    assert all(each.grad.isfinite().all() for each in layer.parameters())


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("silent", [0, 1, slice(2)])
def test_silent_channels_give_finite_gradients_in_float32(silent, gradient):
    layer = bare(normalise=True, learn=("lam", "eta", "dictionary"), gradient=gradient).float()
    spectra = torch.stack([ACOUSTIC, CONTACT]).cfloat()
    spectra[silent, 0] = 0
    layer(*spectra.requires_grad_()).real.sum().backward()
    assert all(each.grad.isfinite().all() for each in (spectra, *layer.parameters()))


def test_nan_is_not_turned_into_silence():
    acoustic = ACOUSTIC.clone()
    acoustic[0, 3, 3] = torch.nan
    speech = bare(normalise=True)(acoustic, CONTACT)
    assert speech[0].isnan().any()
    assert speech[1].isfinite().all()


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "admm", "steps": 3},
        {"solver": "split", "steps": 2},
        pytest.param(
            {"solver": "fista", "steps": 500, "gradient": "implicit", "gradient_steps": 100},
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda options: options["solver"],
)
def test_gradients_are_those_of_finite_differences(options):
    lam = torch.linspace(4, 6, sum(COUNTS))
    layer = bare(lam=lam, normalise=True, learn=("lam", "eta", "dictionary"), **options)
    contact = CONTACT[0] if options["solver"] == "split" else SENSORS[0, :2]
    spectra = [each[..., :12].clone().requires_grad_() for each in (ACOUSTIC[0], contact)]
    inputs = [*spectra, *layer.parameters()]

    def loss():
        return (layer(*spectra) * ACOUSTIC[1, :, :12]).real.sum()

    for value, gradient in zip(inputs, torch.autograd.grad(loss(), inputs), strict=True):
        step = 1e-6 * torch.randn_like(value)
        with torch.no_grad():
            value += step
            ahead = loss()
            value -= 2 * step
            behind = loss()
            value += step
        expected = (ahead - behind).item() / 2
        assert (gradient.conj() * step).real.sum().item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("bins", [1, 2, 65, 201, 513])
def test_any_number_of_bins_serves_and_the_compiled_steps_agree(bins, monkeypatch):
    layer = DictionaryFusion(*(unit_atoms(bins, count) for count in COUNTS), rtf_updates=2, lam=1)
    spectra = complex_noise(4 if bins < 100 else 2, bins, 12)
    plain = layer(spectra[0], spectra[1:])
    monkeypatch.setattr(admm, "FEWEST_CODES", 0)
    assert snr_db(plain, layer(spectra[0], spectra[1:])) > 50


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "tuned"])
def test_pretrained_it_is_the_method_fusion(name, device):
    layer = DictionaryFusion.from_pretrained(name, learn=("lam", "dictionary")).to(device)
    expected = WindFuse.from_pretrained(name, "fusion", precision="float32")(*CLIP)
    speech = enhanced(layer, CLIP.to(device)).cpu()
    assert snr_db(expected, speech) > 60
    clean = calm(1)[0, 4000:12_000]
    assert snr_db(clean, speech) > snr_db(clean, CLIP[0]) + 3


def test_options_override_a_models_own():
    layer = DictionaryFusion.from_pretrained("tuned", eta=0.7, steps=None)
    assert (layer.solver, layer.steps, layer.rtf_updates) == ("split", 2, 3)
    assert layer.eta.item() == pytest.approx(0.7)
    with pytest.warns(WindFuseWarning, match="does nothing with admm"):
        layer = DictionaryFusion.from_pretrained("tuned", solver="admm")
    assert (layer.steps, layer.rtf_updates) == (None, 5)
    with pytest.raises(WindFuseError, match="holds network, but no dictionary"):
        DictionaryFusion.from_pretrained("small")


def trained(frame, lam):
    bins = frame // 2 + 1
    if lam == "tuned":
        layer = DictionaryFusion.from_pretrained("tuned", learn=("lam", "eta", "wind"))
    else:
        atoms = (unit_atoms(bins, count, count) for count in COUNTS)
        learn = "lam", "eta", "dictionary"
        layer = DictionaryFusion(
            *atoms, lam=lam, learn=learn, solver="admm", steps=3, rtf_updates=2
        )
    before = enhanced(layer, frame=frame)
    layer(*stft(CLIP, frame=frame)).abs().sum().backward()
    torch.optim.Adam(layer.parameters(), lr=0.3).step()
    assert snr_db(before, enhanced(layer, frame=frame)) < 30
    return layer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "lam"), [(512, 2.0), (128, torch.linspace(1, 9, sum(COUNTS))), (512, "tuned")]
)
def test_a_saved_layer_sounds_as_the_layer(frame, lam, tmp_path):
    layer, path = trained(frame, lam), tmp_path / "mine.safetensors"
    layer.save(path)
    expected = enhanced(layer, frame=frame)
    assert snr_db(expected, WindFuse.from_pretrained(path, precision="float32")(*CLIP)) > 70
    assert snr_db(expected, enhanced(DictionaryFusion.from_pretrained(path), frame=frame)) > 70


@pytest.mark.slow
def test_the_command_line_takes_a_saved_layer(cli, tmp_path):
    layer = trained(256, torch.linspace(1, 9, sum(COUNTS)))
    layer.save("mine.safetensors")
    source = write(tmp_path / "in.wav", CLIP, subtype="FLOAT")
    flags = "--acoustic-channel 0 --contact-channel 1 --no-align".split()
    result = cli("enhance", source, "--model", "mine.safetensors", *flags, "-o", "out.wav")
    assert result.status == 0, result.err
    assert snr_db(enhanced(layer, frame=256), read("out.wav")) > 35  # It may use bfloat16.


def test_what_a_model_file_cannot_hold_is_refused(tmp_path):
    path, layer = tmp_path / "mine.safetensors", trained(128, 2.0)
    for unfit, message in ((bare(), "normalise=False"), (bare(normalise=True), "65 to 513 bins")):
        with pytest.raises(WindFuseError, match=message):
            unfit.save(path)
    assert not list(tmp_path.iterdir())
    layer.save(path)
    with pytest.raises(WindFuseError, match="overwrite=True"):
        layer.save(path)
    layer.save(path, overwrite=True)
    next(layer.parameters()).data.fill_(torch.nan)
    with pytest.raises(WindFuseError, match="NaN"):
        layer.save(path, overwrite=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wind": ATOMS[1][:7]}, r"\(8, 12\), \(7, 5\), \(8, 4\)"),
        ({"wind": ATOMS[1].to("meta")}, "wind is on meta"),
        ({"eta": 1.5}, "1.5"),
        ({"eta": 1, "learn": "eta"}, "learnt eta must start .* got 1"),
        ({"lam": torch.ones(12)}, r"\(21,\) .* got \(12,\)"),
        ({"lam": torch.arange(21.0)}, "must be positive"),
        ({"learn": "rtf"}, "got 'rtf'"),
        ({"rtf_updates": -1}, "rtf_updates"),
        ({"solver": "split", "gradient": "implicit"}, "split needs"),
        ({"normalise": None}, "got None"),
    ],
)
def test_bad_settings_are_refused_at_once(arguments, message):
    atoms = dict(zip(("speech", "wind", "contact_noise"), ATOMS, strict=True))
    with pytest.raises(WindFuseError, match=message):
        DictionaryFusion(**atoms | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"acoustic": ACOUSTIC.real}, r"complex spectrogram, got torch.float64 \(2, 8, 20\)"),
        ({"contact": None}, "contact must be a complex spectrogram, got None"),
        ({"acoustic": ACOUSTIC.mT}, r"\(..., 8, T\).* got \(2, 20, 8\)"),
        ({"contact": SENSORS.transpose(0, 1)}, r"got \(3, 2, 8, 20\) for \(2, 8, 20\)"),
        ({"contact": CONTACT[0]}, r"got \(8, 20\) for"),
        ({"contact": SENSORS[:, :0]}, r"got \(2, 0, 8, 20\)"),
        ({"contact": CONTACT.to("meta")}, "contact is on meta but the layer on cpu"),
        ({"lengths": [20, 8000]}, "0 to 20 frames, got 8000"),
        ({"rtf": torch.ones(3, 8)}, r"\(2, 8\), got \(3, 8\)"),
        ({"contact": SENSORS}, "split takes one sensor"),
    ],
)
def test_bad_input_is_shown(arguments, message):
    layer = DictionaryFusion(*ATOMS, solver="fista" if "rtf" in arguments else "split")
    with pytest.raises(WindFuseError, match=message):
        layer(**{"acoustic": ACOUSTIC, "contact": CONTACT} | arguments)
