"""The model that was trained through the solver, and the settings that its file holds."""

import json
import warnings

import pytest
import torch

from support import (
    RATE,
    RECORDINGS,
    calm,
    needs_recordings,
    pesq,
    read,
    shrunk,
    snr_db,
    stream_through,
    windy,
    write,
)
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.data.loading import load_clips
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.metrics.scores import score
from windfuse_torch.simulation.shaping import remove_rumble
from windfuse_torch.storage import NAMED, fusion_settings, read_parts, read_tensors, write_tensors

both_methods = pytest.mark.parametrize("method", ["fusion", "wiener"])


def tuned(method, **options):
    return WindFuse.from_pretrained("tuned", method, **options)


@both_methods
def test_it_removes_wind_offline_and_live(method):
    clean, noisy = calm()[0], windy()
    offline = pesq(clean, tuned(method)(*noisy))
    assert offline > pesq(clean, noisy[0]) + 0.1
    assert pesq(clean, stream_through(tuned(method).stream(), noisy, RATE)) > offline - 0.3


def test_fusion_keeps_calm_speech_and_its_bass():
    clean, speech = calm()[0], tuned("fusion")(*calm())
    assert snr_db(clean, speech) > 12
    bass = [torch.fft.rfft(each)[4 * 80 : 4 * 250].norm() for each in (clean, speech)]
    assert abs(20 * (bass[1] / bass[0]).log10()) < 2


@pytest.mark.slow
def test_wiener_passes_calm_speech_and_outlives_the_sensor():
    assert pesq(calm()[0], tuned("wiener")(*calm())) > 4.2
    for contact in (1e-4 * torch.randn(4 * RATE), torch.zeros(4 * RATE), None):
        with warnings.catch_warnings(action="ignore", category=WindFuseWarning):
            speech = tuned("wiener")(windy()[0], contact)
        assert pesq(calm()[0], speech) > pesq(calm()[0], windy()[0]) + 0.05
        assert speech.std() > 0.2 * calm()[0].std()


@pytest.mark.slow
@needs_recordings
@both_methods
def test_it_leads_the_papers_dictionaries_on_real_recordings(method):
    wind = torch.cat(load_clips(RECORDINGS / "wind" / "more" / "halmstad_*", [0]), dim=-1)
    leads = []
    for path in sorted((RECORDINGS / "pairs" / "device").iterdir())[::15]:
        pair = remove_rumble(load_clips(path, [0, 1])[0][:, : 4 * RATE])
        noisy, paper = add_wind(pair, wind, 5, [0]), WindFuse.from_pretrained(method=method)
        ours, theirs = (score(pair[0], each(*noisy)).values for each in (tuned(method), paper))
        leads.append([ours[name] - theirs[name] for name in ours])
    assert (torch.tensor(leads).mean(0) > 0).all()


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("gains", [(1e-4, 1e-4), (3e4, 3e4), (1.0, 1e-3), (1e-2, 10.0)])
def test_the_channels_levels_do_not_matter(method, gains):
    model, scaled = tuned(method, precision="float32"), windy(1) * torch.tensor(gains)[:, None]
    assert snr_db(model(*windy(1)), model(*scaled) / gains[0]) > 50
    live = [stream_through(model.stream(), each, RATE) for each in (windy(1), scaled)]
    assert snr_db(live[0], live[1] / gains[0]) > 40


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("silent", [[0], [1], [0, 1]])
def test_a_stream_comes_back_from_digital_silence(method, silent):
    channels = windy(7).clone()
    channels[silent, RATE // 2 : 3 * RATE] = 0
    steady, speech = (
        stream_through(tuned(method).stream(), each, RATE) for each in (windy(7), channels)
    )
    assert speech.isfinite().all()
    assert speech.abs().max() < 10 * windy(7)[0].abs().max()
    late = slice(5 * RATE, None)
    assert snr_db(calm(7)[0, late], speech[late]) > snr_db(calm(7)[0, late], steady[late]) - 1.5


@pytest.mark.slow
@both_methods
def test_a_batch_equals_its_items_and_takes_gradients(method):
    model, pairs = tuned(method, trainable=True), [windy(1), windy(2)[:, 9000:]]
    results = model.enhance_batch([tuple(pair) for pair in pairs])
    for pair, result in zip(pairs, results, strict=True):
        assert snr_db(model(*pair).detach(), result.detach()) > 60
    results[0].square().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in model.parameters())


def test_inputs_take_gradients_after_a_stream_has_run():
    model, channels = tuned("fusion", precision="float32"), windy(1).clone()
    stream_through(model.stream(), channels, RATE)
    model(*channels.requires_grad_()).square().sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad.any()


def test_the_files_settings_hold_unless_others_are_given():
    stored = read_parts(NAMED["tuned"]).settings
    assert stored.solver == "split"
    assert fusion_settings("tuned", eta=None) == stored
    assert fusion_settings("tuned", eta=0.0, steps=9).rtf_updates == stored.rtf_updates
    assert fusion_settings("tuned", solver="admm") == FusionSettings(stored.lam, stored.eta, "admm")
    assert fusion_settings(None) == fusion_settings("small") == FusionSettings()
    assert snr_db(tuned("fusion")(*windy(1)), tuned("fusion", lam=0.01)(*windy(1))) < 20


@pytest.mark.slow
def test_saving_keeps_the_settings_and_the_constants(tmp_path):
    model, path = tuned("wiener", steps=2), tmp_path / "mine.safetensors"
    model.save(path)
    assert torch.equal(WindFuse.from_pretrained(path)(*windy(1)), model(*windy(1)))
    tensors, header = read_tensors(path)
    del header["wiener"]
    write_tensors(path, tensors, header)
    assert snr_db(model(*windy(1)), WindFuse.from_pretrained(path)(*windy(1))) < 40
    shrunk("wiener", 8).save(path, overwrite=True)
    assert not {"solver", "wiener"} & read_tensors(path)[1].keys()


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("solver", lambda _: "split"),
        ("solver", lambda stored: stored | {"eta": 2}),
        ("solver", lambda stored: stored | {"colour": 2}),
        ("pricing", lambda _: "high"),
        ("pricing", lambda stored: stored[1:]),
        ("pricing", lambda stored: [stored[0], stored[1], stored[2][1:]]),
        ("pricing", lambda stored: (torch.tensor(stored) / 0).tolist()),
        ("wiener", lambda _: [1]),
        ("wiener", lambda stored: stored | {"severity": [1, 2]}),
        ("wiener", lambda stored: stored | {"severity": [1, 0, 2]}),
        ("wiener", lambda stored: stored | {"severity": "high"}),
    ],
)
def test_damaged_settings_are_refused(key, damage, tmp_path):
    tensors, header = read_tensors(NAMED["tuned"])
    write_tensors(tmp_path / "a.safetensors", tensors, header | {key: damage(header[key])})
    with pytest.raises(WindFuseError, match="a.safetensors: damaged"):
        WindFuse.from_pretrained(tmp_path / "a.safetensors")


@pytest.mark.slow
def test_the_command_line_and_the_sweep_use_its_settings(cli, tmp_path):
    source = write(tmp_path / "a.wav", 0.1 * windy(2), subtype="FLOAT")
    assert cli("enhance", source, "--model", "tuned", "--no-align", "-o", "b.wav").status == 0
    assert snr_db(0.1 * tuned("wiener")(*windy(2)), read("b.wav")) > 30
    assert (
        cli("sweep", "model=tuned", "eta=0.3", "seconds=1", "mos=false", "output=run").status == 0
    )
    config = json.loads((tmp_path / "run" / "job.json").read_text())["config"]
    stored = read_parts(NAMED["tuned"]).settings
    assert [config[key] for key in ("lambda", "eta", "solver")] == [stored.lam, 0.3, "split"]
