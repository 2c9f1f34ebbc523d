"""The sound of a video stays in step with its picture, on the way in and on the way out."""

import av
import numpy as np
import pytest
import torch

from media import RATE, delay, encode, from_file, from_pipe, noise, samples_of
from windfuse_torch.audio.encodings import choose_encoding
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.errors import WindFuseWarning

readers = pytest.mark.parametrize("read", [from_file, from_pipe])
cameras = pytest.mark.parametrize(
    ("container", "codec", "picture"),
    [
        ("mp4", "aac", "mpeg4"),
        ("matroska", "pcm_s16le", "mpeg4"),
        ("matroska", "libopus", "mpeg4"),
        ("mpegts", "ac3", "mpeg2video"),
    ],
)


def replace_sound(source, target):
    """Write the first channel as the new sound."""
    audio = open_audio(source)
    blocks = [torch.from_numpy(samples_of(source)[0])]
    write_audio(target, blocks, audio.rate, choose_encoding(target, audio), like=audio)
    return target


def shown(path):
    """Return each picture's time after the sound's start, its rotation and its pixels."""
    origin = open_audio(path).origin
    with av.open(path) as container:
        frames = list(container.decode(video=0))
    pixels = [frame.to_ndarray(format="gray").tobytes() for frame in frames]
    return [frame.time - origin for frame in frames], frames[0].rotation, pixels


@readers
@cameras
def test_a_late_start_becomes_silence(container, codec, picture, read, tmp_path):
    samples = read(encode(container, codec, picture=picture, starts=[0.4]), tmp_path)
    assert delay(samples[0], 0.5) == pytest.approx(0.4, abs=0.002)
    assert not samples[:, : round(0.35 * RATE)].any()


@readers
@cameras
def test_a_gap_becomes_silence(container, codec, picture, read, tmp_path):
    whole = read(encode(container, codec, picture=picture), tmp_path)
    samples = read(encode(container, codec, picture=picture, gap=(0.3, 0.6)), tmp_path)
    for second in (0.1, 0.8):
        assert delay(samples[0], second) == pytest.approx(delay(whole[0], second), abs=0.002)
    assert not samples[:, round(0.4 * RATE) : round(0.55 * RATE)].any()


def test_a_clock_that_leaps_by_hours_adds_no_silence(tmp_path):
    data = encode("matroska", "pcm_s16le", picture="mpeg4", starts=[20_000])
    with pytest.warns(WindFuseWarning, match="damaged"):
        assert from_file(data, tmp_path).shape == (2, RATE)


@readers
@pytest.mark.parametrize(("container", "codec"), [("mov", "pcm_s24le"), ("matroska", "flac")])
def test_tracks_count_as_channels_each_at_its_own_time(container, codec, read, tmp_path):
    tracks = [noise()[:1], noise(0.5, seed=1)]
    samples = read(encode(container, codec, tracks, picture="mpeg4", starts=[0, 0.2]), tmp_path)
    expected = np.concatenate([tracks[0], np.pad(tracks[1], [(0, 0), (9600, 14_400)])])
    np.testing.assert_allclose(samples, expected, atol=2**-15)


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv"])
@pytest.mark.parametrize(
    ("container", "codec", "settings"),
    [
        ("mp4", "aac", {"picture": "libx264", "starts": [0.4]}),
        ("matroska", "flac", {"picture": "libx264", "picture_start": 0.2}),
        ("mpegts", "ac3", {"picture": "libx264", "starts": [5], "picture_start": 5}),
        ("avi", "pcm_s16le", {"picture": "mjpeg"}),
    ],
)
def test_the_picture_is_copied_in_step(container, codec, settings, suffix, tmp_path):
    source = tmp_path / "in"
    source.write_bytes(encode(container, codec, **settings))
    target = replace_sound(source, tmp_path / f"out.{suffix}")
    (times, _, pixels), (new_times, _, new_pixels) = shown(source), shown(target)
    assert new_pixels == pixels
    assert new_times == pytest.approx(times, abs=0.001)
    before, after = samples_of(source), samples_of(target)
    tick = RATE // 1000 if container == suffix == "mp4" else 1  # Of the input's own clock.
    assert len(after) == 1
    assert 0 <= after.shape[-1] - before.shape[-1] < tick
    assert delay(after[0], 0.5) == delay(before[0], 0.5)


@pytest.mark.parametrize(
    ("picture", "suffix"),
    [("libx264", "mp4"), ("mjpeg", "mp4"), ("prores", "mov"), ("prores", "mkv")],
)
def test_rotation_timecode_and_tags_are_kept(picture, suffix, tmp_path):
    tags = {"timecode": "10:00:00:05", "title": "Pass", "creation_time": "2024-01-02T03:04:05Z"}
    source = tmp_path / "in.mov"
    source.write_bytes(encode("mov", "pcm_s16le", picture=picture, rotation=90, tags=tags))
    target = replace_sound(source, tmp_path / f"out.{suffix}")
    assert shown(target)[1:] == (90, shown(source)[2])
    kept = {key.lower(): value for key, value in open_audio(target).tags.items()}
    assert (kept["timecode"], kept["title"]) == ("10:00:00:05", "Pass")
    assert kept["creation_time"].startswith("2024-01-02T03:04:05")


@pytest.mark.slow
def test_a_video_comes_back_as_video_unless_a_type_is_named(cli, tmp_path):
    source = tmp_path / "00001.MTS"
    source.write_bytes(encode("mpegts", "ac3", picture="mpeg2video"))
    for flags in ([], ["--format=wav"], ["-o", "b.mp4"], ["-o", "b.m4a"]):
        assert cli("enhance", source, "--method=mvdr", *flags).status == 0
    names = {"00001_enhanced.mkv": 1, "00001_enhanced.wav": 0, "b.mp4": 1, "b.m4a": 0}
    for name, pictures in names.items():
        with av.open(tmp_path / name) as container:
            assert (len(container.streams.video), len(container.streams.audio)) == (pictures, 1)
        assert samples_of(tmp_path / name).shape == samples_of(source).shape


@pytest.mark.parametrize(("picture", "target"), [("prores", "b.mp4"), ("libvpx", "b.mov")])
def test_a_picture_that_does_not_fit_is_refused(picture, target, cli, tmp_path):
    (tmp_path / "a.mkv").write_bytes(encode("matroska", "flac", picture=picture))
    cli("enhance", "a.mkv", "--method=mvdr", "-o", target).assert_refused("a.mkv", ".mkv keeps all")
    assert [path.name for path in tmp_path.iterdir()] == ["a.mkv"]
