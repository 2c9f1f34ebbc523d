"""The dictionary methods and the baselines at frame lengths other than 512."""

from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.functional import stft
from windfuse_torch.fusion.alternation import FusionSettings
from windfuse_torch.methods import METHODS, drivers
from windfuse_torch.storage import NAMED, Parts, read_parts, read_tensors, save_parts

FRAMED = [name for name, method in METHODS.items() if "frame" in method.settings]
frames = st.integers(64, 512).map(lambda hop: 2 * hop)


@cache
def exemplars(frame, atoms=48):
    """Return dictionaries whose atoms are frames of other stretches of the test signals."""
    noise = windy(12) - calm(12)
    dictionaries = {}
    for name, signal in {
        "speech": calm(12)[0],
        "wind": noise[0],
        "contact_noise": noise[1],
    }.items():
        spectrum = stft(signal[4 * RATE :], frame=frame)
        loudest = spectrum.norm(dim=0).argsort(descending=True)[: spectrum.shape[1] // 2]
        chosen = spectrum[:, loudest[torch.linspace(0, len(loudest) - 1, atoms).long()]]
        dictionaries[name] = torch.view_as_real((chosen / chosen.norm(dim=0)).contiguous())
    return dictionaries


def model_for(method, frame, **constants):
    dictionaries = {name: exemplars(frame)[name].clone() for name in METHODS[method].parts}
    settings = FusionSettings(rtf_updates=2, precision="float32")
    model = WindFuse(Parts(dictionaries, **constants), method, settings)
    model.frame = frame
    return model


@pytest.mark.parametrize("frame", [128, 320, 1024])
@pytest.mark.parametrize("method", FRAMED)
def test_it_streams_with_one_frame_of_latency_however_cut(method, frame, device):
    stream = model_for(method, frame).to(device).stream()
    channels = windy(1)[:, 6000 : 6000 + 8 * frame].to(device)
    parts, behind = [], []
    for index, chunk in enumerate(channels.split(frame // 8 - 1, dim=-1)):
        parts.append(stream.process(*chunk))
        behind.append(min((frame // 8 - 1) * (index + 1), 8 * frame) - sum(map(len, parts)))
    assert stream.latency == frame / RATE
    assert frame * 7 // 8 <= max(behind) <= frame
    cut = torch.cat([*parts, stream.flush()])
    assert snr_db(stream_through(stream, channels, RATE), cut) > 50


@pytest.mark.slow
@pytest.mark.parametrize("frame", [128, 256, 1024])
@pytest.mark.parametrize("method", ["wiener", "mvdr"])
def test_it_removes_wind_offline_and_live(method, frame):
    model = model_for(method, frame)
    for speech in (model(*windy()), stream_through(model.stream(), windy(), RATE)):
        assert snr_db(calm()[0], speech) > 2


@pytest.mark.slow
@pytest.mark.parametrize("frame", [128, 1024])
def test_calm_speech_keeps_its_fundamental_and_its_treble(frame):
    wide = resample(calm(2), RATE, 48_000)
    wide[0] += 0.1 * wide[0] * (torch.arange(wide.shape[1]) * 2 * torch.pi / 3).cos()
    speech = model_for("wiener", frame)(*(wide + 0.2), 48_000)
    assert snr_db(wide[0], speech) > 25


@given(frames, st.integers(1, 3000), st.sampled_from([8000, 16_000, 44_100]))
def test_any_frame_keeps_the_length_and_the_timing(frame, length, rate):
    model = WindFuse.from_pretrained(method="color", frame=frame)
    speech = calm(1)[0, 8000 : 8000 + length]
    parts = model.separate(speech, speech, rate)
    assert parts.rtf.shape == (frame // 2 + 1,)
    assert model(speech, speech, rate).shape == parts.speech.shape == (length,)
    whole = calm(1)[0]
    assert snr_db(whole, model(whole, whole)) > 25


@pytest.mark.parametrize("frame", [128, 1024])
def test_blocks_last_as_long_at_any_frame(frame, monkeypatch):
    monkeypatch.setattr(drivers, "BLOCK_FRAMES", 64)
    monkeypatch.setattr(drivers, "LONGEST_BLOCK", 128)
    stream = WindFuse.from_pretrained(method="mvdr", frame=frame).stream(live=False)
    assert not len(stream.process(*windy()[:, : 126 * 256]))
    assert len(stream.process(*windy()[:, 126 * 256 : 134 * 256])) == 64 * 256 - frame // 2


def test_a_lambda_for_each_atom_works_at_another_frame():
    plain, reweighted = (
        model_for("fusion", 256, pricing=pricing)
        for pricing in (None, read_parts(NAMED["tuned"]).pricing)
    )
    results = [stream_through(each.stream(), windy(1), RATE) for each in (plain, reweighted)]
    assert results[1].isfinite().all()
    assert not torch.allclose(*results)


@pytest.mark.slow
def test_it_is_stored_with_the_dictionaries_and_in_a_state_dict(tmp_path):
    model = model_for("wiener", 256)
    model.save(tmp_path / "mine.safetensors")
    header = read_tensors(tmp_path / "mine.safetensors")[1]
    assert (header["format_version"], header["stft"]["frame"], header["stft"]["hop"]) == (
        4,
        256,
        128,
    )
    assert WindFuse.from_pretrained(tmp_path, "mvdr").frame == 256
    restored = WindFuse.from_pretrained(method="wiener", precision="float32")
    restored.load_state_dict(model.state_dict())
    for other in (restored, WindFuse.from_pretrained(tmp_path, frame=256, precision="float32")):
        assert other.frame == 256
        assert torch.equal(other(*windy(1)), model(*windy(1)))


def test_clashing_frames_are_refused_with_both_named(tmp_path):
    for name, frame in (("speech", 256), ("wind", 128)):
        save_parts(tmp_path / f"{name}.safetensors", Parts({name: exemplars(frame)[name]}))
    with pytest.raises(
        WindFuseError, match="speech.* frame=256, but .*wind.safetensors.* frame=128"
    ):
        WindFuse.from_pretrained(tmp_path)
    with pytest.raises(WindFuseError, match="shipped wind.*512; .*dict=wind frame=256"):
        WindFuse.from_pretrained(tmp_path / "speech.safetensors")
    with pytest.raises(WindFuseError, match="frame=256 was asked for, but the shipped speech"):
        WindFuse.from_pretrained(method="fusion", frame=256)
    mixed = Parts({"speech": exemplars(256)["speech"], "wind": exemplars(128)["wind"]})
    with pytest.raises(WindFuseError, match="one frame length"):
        save_parts(tmp_path / "both.safetensors", mixed)
    assert not (tmp_path / "both.safetensors").exists()


def test_the_networks_keep_512_and_so_do_the_shipped_stand_ins():
    assert WindFuse.from_pretrained("small", frame=512).frame == 512
    with pytest.raises(WindFuseError, match="frame=256 .* network .* frame=512"):
        WindFuse.from_pretrained("small", frame=256)
    model = WindFuse.from_pretrained(method="mvdr", frame=256)
    with pytest.raises(WindFuseError, match="combiner.*frame=512.*frame=256"):
        model(*windy(1), others=windy(1)[:1])
    with pytest.warns(WindFuseWarning), pytest.raises(WindFuseError, match="frame=256.*frame=512"):
        model(windy(1)[0])


@pytest.mark.parametrize("frame", [0, 126, 255, 1026, 256.0, "256", True])
def test_a_bad_frame_is_refused(frame):
    with pytest.raises(WindFuseError, match="even number of samples from 128 to 1024, got"):
        WindFuse.from_pretrained(method="mvdr", frame=frame)
