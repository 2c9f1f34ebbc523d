import gc
import os
import pickle
import tempfile

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from corpora import COLUMNS, write_shard
from support import calm, snr_db, windy, write
from windfuse_torch import WindFuseError, WindFuseWarning
from windfuse_torch.data import Scenes
from windfuse_torch.data.clips import Clips
from windfuse_torch.simulation import scenes as simulation

SPEECH = [calm()[0]]
WIND = windy(1) - calm(1)


@pytest.mark.slow
@given(samples=st.integers(8000, 20_000), seed=st.integers(0, 2**40), index=st.integers(0, 9999))
def test_an_index_always_gives_the_same_scene(samples, seed, index):
    scenes = Scenes(SPEECH, seconds=samples / 16_000, seed=seed)
    noisy, clean = scenes[index]
    assert (noisy.shape, clean.shape, noisy.dtype) == ((2, samples), (samples,), torch.float32)
    assert noisy.isfinite().all()
    assert not torch.equal(scenes[index - 1][0], noisy)
    assert not torch.equal(Scenes(SPEECH, seconds=scenes.seconds, seed=seed + 1)[index][0], noisy)
    again = pickle.loads(pickle.dumps(scenes))[index - len(scenes)]
    torch.testing.assert_close(again, (noisy, clean), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_and_threads_change_nothing(start):
    scenes = Scenes(SPEECH, length=4)
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(2)
    try:
        own = list(scenes)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), state)
    loader = DataLoader(scenes, None, num_workers=1 if start else 2, multiprocessing_context=start)
    torch.testing.assert_close(list(loader), own, atol=0, rtol=0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.slow
def test_a_forked_worker_inherits_no_garbage_of_the_decoder():
    gc.disable()
    try:
        scenes = Scenes(seconds=0.5, length=1)
        loader = DataLoader(
            scenes,
            num_workers=1,
            multiprocessing_context="fork",
            worker_init_fn=lambda _: gc.collect(),
            timeout=60,
        )
        assert torch.equal(next(iter(loader))[1][0], scenes[0][1])
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_target_is_the_speech_in_the_microphone():
    scenes = list(Scenes(SPEECH, seconds=1, length=24))
    spoken = [(noisy[0], clean) for noisy, clean in scenes if clean.any()]
    assert 0.7 < torch.stack([clean.std() for _, clean in spoken]).median() < 1.3
    assert -5 < torch.tensor([snr_db(clean, noisy) for noisy, clean in spoken]).median() < 15


@pytest.mark.parametrize("keep", ["voices", "background"])
@pytest.mark.slow
def test_the_sensor_is_live_unless_a_share_is_given(keep):
    def live(**options):
        scenes = Scenes(SPEECH, seconds=0.5, length=20, keep=keep, **options)
        return sum(bool(noisy[1].any()) for noisy, _ in scenes)

    assert (live(), live(sensor_share=0)) == (20, 0)
    assert 0 < live(sensor_share=None) < 20


@given(
    low=st.floats(-20, 20),
    width=st.floats(0, 10),
    index=st.integers(0, 9999),
    keep=st.sampled_from(["voices", "wearer", "background"]),
)
def test_every_scene_has_an_snr_in_the_given_range(low, width, index, keep, monkeypatch):
    monkeypatch.setattr(simulation, "overload", lambda _, acoustic: acoustic)
    noisy, clean = Scenes(SPEECH, seconds=0.5, snr=(low, low + width), keep=keep)[index]
    assert low - 0.01 < snr_db(clean, noisy[0]) < low + width + 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": 5}, r"snr must be \(lowest, highest\)"),
        ({"snr": (5, 0)}, "highest snr must be"),
        ({"sensor_share": 2}, "sensor_share must be"),
        ({"sensor_share": 0.5, "keep": "wearer"}, "needs a sensor"),
    ],
)
def test_a_bad_mix_is_refused(options, message):
    with pytest.raises(WindFuseError, match=message):
        Scenes(SPEECH, **options)


def test_a_scene_for_the_wearer_has_a_sensor_to_tell_by():
    assert all(noisy[1].any() for noisy, _ in Scenes(SPEECH, seconds=0.5, length=12, keep="wearer"))


@pytest.mark.slow
def test_the_sensors_own_wind_reaches_the_scenes(tmp_path):
    tone = 0.01 * (torch.arange(16_000) * 2 * torch.pi * 3000 / 16_000).sin()
    path = write(tmp_path / "wind.wav", torch.stack([WIND[0], tone]))

    def scenes_with_the_tone(**options):
        scenes = Scenes([WIND[0]], path, seconds=0.5, length=20, snr=(-5, 5), **options)
        spectra = (torch.fft.rfft(noisy[1]).abs()[1000:2500] for noisy, _ in scenes)
        return sum(bool(each.square().max() > 0.1 * each.square().sum()) for each in spectra)

    assert scenes_with_the_tone() >= 4 > 1 >= scenes_with_the_tone(noise_channels=[0])


def test_stereo_among_mono_files_is_taken_as_one_microphone(tmp_path):
    write(tmp_path / "public" / "mono.wav", WIND[:1])
    write(tmp_path / "public" / "stereo.wav", WIND)
    write(tmp_path / "mine" / "both.wav", WIND)
    write(tmp_path / "mine" / "copied.wav", WIND[:1].expand(2, -1))
    write(tmp_path / "mine" / "dead.wav", WIND * torch.tensor([[1], [0]]))
    folders = [tmp_path / "public", tmp_path / "mine"]
    with pytest.warns(WindFuseWarning, match="only channel 0 is used of .*stereo.wav"):
        assert [clip.ndim for clip in Scenes(SPEECH, folders).maker.wind] == [1, 1, 2, 1, 1]
    stated = Scenes(SPEECH, folders, noise_channels=[0, 1]).maker.wind
    assert [clip.ndim for clip in stated] == [1, 2, 2, 1, 1]


def test_a_sensor_that_is_like_a_second_microphone_gets_a_warning(tmp_path):
    path = write(tmp_path / "stereo.wav", torch.stack([WIND[0], WIND[0].roll(5000)]))
    with pytest.warns(WindFuseWarning, match="second microphone"):
        Scenes(SPEECH, noise=path)
    assert Scenes(SPEECH, noise=path, noise_channels=[0, 1]).maker.noise[0].ndim == 2


def test_rows_of_shards_can_be_excluded_and_silent_ones_are_named(tmp_path):
    write_shard(tmp_path / "a.parquet", [calm(1), 0 * calm(1), calm(2), calm(3)])
    with pytest.warns(WindFuseWarning, match="silent: .*p1_1$"):
        maker = Scenes(pairs=tmp_path, columns=COLUMNS, exclude="p1_2").maker
    assert [tuple(pair.shape) for pair in maker.pairs] == [(2, 16_000), (2, 48_000)]
    assert not maker.speech


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seconds": 0.1}, "seconds must be .* got 0.1"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"length": 0}, "length must be"),
        ({"keep": "all"}, "keep must be"),
        ({"speech": "nowhere"}, "nowhere: no such"),
        ({"speech": []}, "empty"),
        ({"speech": [calm(1)]}, r"\(time,\), got torch.float32 \(2, 16000\)"),
        ({"pairs": [0 * calm(1)]}, "silent"),
        ({"wind": 3}, "must be a float tensor"),
        ({"contact": "bone"}, "contact needs pairs"),
        ({"noise_channels": 0}, "noise_channels must"),
    ],
)
def test_bad_arguments_get_one_line(arguments, cause):
    with pytest.raises(WindFuseError, match=cause):
        Scenes(**{"speech": SPEECH} | arguments)


def test_a_share_of_no_pairs_gets_a_warning():
    with pytest.warns(WindFuseWarning, match="pair_share has no effect"):
        Scenes(SPEECH, pair_share=0.5)


@given(shapes=st.lists(st.lists(st.integers(1, 40), min_size=1, max_size=2), max_size=5))
def test_clips_come_back_as_they_went_in_and_leave_no_file(shapes, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    tensors = [torch.randn(shape) for shape in shapes]
    torch.testing.assert_close(list(Clips(iter(tensors))), tensors, atol=0, rtol=0)
    assert not list(tmp_path.iterdir())
