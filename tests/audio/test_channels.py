"""Channels keep their places, in every type that can be written."""

import io
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import av
import numpy as np
import pytest
import torch

from media import RATE, encode, from_pipe, plain_decode, samples_of, wav_bytes
from windfuse_torch import WindFuseError, WindFuseWarning
from windfuse_torch.audio import encodings, wav
from windfuse_torch.audio.pipes import write_pipe
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.dsp.resampling import HIGHEST_RATE, LOWEST_RATE

TYPES = ".wav .rf64 .w64 .aiff .caf .au .flac .ogg .opus .mp3 .m4a .mp4 .mov .mkv .webm".split()


def tones(count, rate=RATE, seconds=0.2):
    """Each channel has a level of its own, at a pitch that an LFE would lose."""
    wave = np.sin(2 * np.pi * min(900, rate / 4) * np.arange(round(seconds * rate)) / rate)
    return np.outer(np.arange(1, count + 1) / (2 * count), wave).astype(np.float32)


def levels(samples):
    """Return the number, from 1, of the tone on each channel."""
    middle = samples[:, samples.shape[-1] // 4 : -samples.shape[-1] // 4]
    return (middle.std(-1) * 2**1.5 * len(samples)).round().astype(int).tolist()


def written(target, names, rate=RATE):
    like = AudioFile(Path("in"), rate, len(names), iter, "WAV", "PCM_16", names=tuple(names))
    encoding = encodings.choose_encoding(target, like, kept=range(len(names)))
    write_audio(
        target, [torch.from_numpy(tones(len(names), rate))], rate, encoding, True, like=like
    )
    return open_audio(target)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", TYPES)
def test_every_count_at_the_lowest_and_the_highest_rate(suffix, tmp_path):
    most = {".mp3": 2, ".m4a": 8, ".mp4": 8, ".flac": 8}.get(suffix, 64)
    for count in (*range(1, 10), 64):
        if count > most or (suffix, count) == (".ogg", 6):
            with pytest.raises(WindFuseError, match=r"channels.*; name it \."):
                written(tmp_path / f"a{suffix}", [""] * count)
            continue
        for rate in (LOWEST_RATE, HIGHEST_RATE) if count < 64 else (16_000,):
            audio = written(tmp_path / f"a{suffix}", [""] * count, rate)
            found = levels(torch.cat(list(audio.blocks()), -1).numpy())
            assert found == pytest.approx(range(1, count + 1), abs=count // 10), (count, rate)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".mov", ".mp4"])
def test_every_count_and_both_rates_in_a_video_that_keeps_its_type(suffix, tmp_path):
    source, target = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    for count, rate in product(range(1, 9), (LOWEST_RATE, HIGHEST_RATE)):
        sound = [tones(count, rate)]
        layout = f"{count} channels"
        source.write_bytes(encode("mov", "pcm_s16le", sound, rate, picture="mpeg4", layout=layout))
        like = open_audio(source)
        encoding = encodings.choose_encoding(target, like, kept=range(count))
        write_audio(target, like.blocks(), rate, encoding, True, like=like)
        assert levels(samples_of(target)) == list(range(1, count + 1)), (count, rate)


@pytest.mark.parametrize("suffix", TYPES)
@pytest.mark.parametrize("rate", [LOWEST_RATE, HIGHEST_RATE])
def test_one_sample(rate, suffix, tmp_path):
    (tmp_path / "a").write_bytes(wav_bytes(bytes(4), rate))
    like, target = open_audio(tmp_path / "a"), tmp_path / f"b{suffix}"
    write_audio(
        target, [torch.ones(1) / 2], rate, encodings.choose_encoding(target, like), like=like
    )
    assert samples_of(target).size


@pytest.mark.parametrize("suffix", [".wav", ".rf64", ".flac", ".ogg", ".opus", ".m4a", ".mov"])
@pytest.mark.parametrize(
    "layout",
    [
        "FR FL FC",
        "FL FR FC BL BR",
        "FL FR FC LFE BL BR",
        "FL FR FC LFE BC SL SR",
        "FL FR FC LFE SL SR BL BR",
    ],
)
def test_ffmpeg_finds_each_channel_in_its_place(layout, suffix, tmp_path):
    names, target = layout.split(), tmp_path / f"a{suffix}"
    cut = "LFE" in names and (suffix in (".opus", ".m4a") or (suffix, len(names)) == (".ogg", 6))
    with pytest.warns(WindFuseWarning, match="all but its bass") if cut else nullcontext():
        written(target, names)
    with av.open(target) as container:
        found = [
            channel.name for channel in container.streams.audio[0].codec_context.layout.channels
        ]
    if (suffix, len(names)) == (".m4a", 7):
        # FFmpeg 8 does not read this layout back, and FFmpeg 9 takes its sides for the back.
        sides = {"BL": "SL", "BR": "SR"}
        found = names if "NONE" in found else [sides.get(name, name) for name in found]
    heard = dict(zip(found, levels(plain_decode(target.read_bytes())), strict=True))
    spared = [(number, name) for number, name in enumerate(names, 1) if not cut or name != "LFE"]
    assert all(heard[name] == number for number, name in spared)


@pytest.mark.parametrize(
    ("suffix", "names"), [(".wav", wav.B_FORMAT), (".opus", tuple(sorted(wav.B_FORMAT)))]
)
def test_ambisonics_stay_marked(suffix, names, tmp_path):
    assert written(tmp_path / f"a{suffix}", names).names == names


@pytest.mark.parametrize(
    ("container", "codec", "layout", "names"),
    [
        ("wav", "pcm_s16le", "3.1", "FL FR FC LFE"),
        ("wav", "pcm_s16le", "4 channels", "   "),
        ("flac", "flac", "3.1", "FL FR FC LFE"),
        ("flac", "flac", "4 channels", "   "),
        ("mp4", "aac", "4.0", "FL FR FC BC"),
    ],
)
def test_names_are_given_only_where_the_file_has_them(container, codec, layout, names, tmp_path):
    (tmp_path / "a").write_bytes(encode(container, codec, [tones(4)], layout=layout))
    assert open_audio(tmp_path / "a").names == tuple(names.split(" "))


def test_a_pipe_takes_channels():
    file = io.BytesIO()
    write_pipe(file, [torch.from_numpy(tones(3))], RATE, "PCM_16", False, names=("FC", "FL", "FR"))
    assert levels(from_pipe(file.getvalue())) == [2, 3, 1]
