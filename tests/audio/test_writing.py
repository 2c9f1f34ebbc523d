"""Outputs hold all of the sound, and what was said about it."""

import os
import struct
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from media import RATE, chunk, delay, encode, integers, noise, samples_of, wav_bytes
from windfuse_torch.audio import encodings, pcm, wav
from windfuse_torch.audio.demuxing import open_container
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.errors import WindFuseWarning

BEXT = chunk(b"bext", b"Scene 4".ljust(338, b"\0") + struct.pack("<Q", 1_728_000_000) + bytes(257))
IXML = chunk(b"iXML", b"<BWFXML><TAKE>3</TAKE></BWFXML>")
INFO = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Caf\xe9\0") + chunk(b"IART", b"Ada\0"))
QUICK = "--method=mvdr", "--contact-channel=1", "-q"


def rewrite(data, target):
    source = target.with_name("source")
    source.write_bytes(data)
    audio = open_audio(source)
    encoding = encodings.choose_encoding(target, audio)
    write_audio(target, (block[0] for block in audio.blocks()), audio.rate, encoding, like=audio)
    return target


@pytest.mark.parametrize("rate", [16_000, 44_100])
@pytest.mark.parametrize("suffix", sorted(encodings.WRITABLE_SUFFIXES))
def test_every_format_keeps_length_and_timing(suffix, rate, tmp_path):
    data = wav_bytes(integers(noise(rate=rate)[:, :-7]), rate, after=INFO)
    with pytest.warns(WindFuseWarning, match="title") if suffix == ".w64" else nullcontext():
        target = rewrite(data, tmp_path / f"a{suffix}")
    (samples,), new_rate = samples_of(target), open_audio(target).rate
    if suffix in (".opus", ".webm"):
        assert len(samples) / new_rate == pytest.approx(1 - 7 / rate, abs=1 / rate)
    else:
        assert (new_rate, len(samples)) == (rate, rate - 7)
        assert delay(samples, 0.5, rate) == 0


@given(st.sampled_from(sorted(pcm.SAMPLE_BYTES)), st.integers(1, 50))
def test_libsndfile_reads_our_wavs_as_we_do(tmp_path, subtype, count):
    expected, target = torch.linspace(-1, 1, count), tmp_path / "a.wav"
    write_audio(target, [expected], RATE, encodings.Encoding("WAV", subtype), overwrite=True)
    samples = soundfile.read(target, dtype="float32")[0]
    np.testing.assert_array_equal(samples, samples_of(target)[0])
    coarse = pcm.SAMPLE_BYTES[subtype] == 1
    np.testing.assert_allclose(samples, expected, atol=0.03 if coarse else 2**-15)


@pytest.mark.parametrize("source", ["a.wav", "-"])
def test_wav_to_wav_keeps_its_chunks(source, cli, tmp_path, stdin):
    data = wav_bytes(integers(noise()), before=BEXT, after=IXML + INFO)
    (tmp_path / "a.wav").write_bytes(data)
    stdin(data)
    assert cli("enhance", source, "-o", "b.wav", *QUICK).status == 0
    written = (tmp_path / "b.wav").read_bytes()
    assert [written.count(each) for each in (BEXT, IXML, INFO)] == [1, 1, 1]
    assert int.from_bytes(written[4:8], "little") == len(written) - 8
    assert soundfile.info("b.wav").frames == RATE
    with open_container(tmp_path / "b.wav") as container:
        assert container.metadata["time_reference"] == "1728000000"


@pytest.mark.parametrize("suffix", "wav flac aiff caf ogg opus mp3 m4a mkv".split())
@pytest.mark.parametrize("origin", ["wav", "ogg"])
def test_other_formats_keep_the_tags(origin, suffix, tmp_path):
    if origin == "wav":
        data = wav_bytes(integers(noise(0.1)), after=INFO)
    else:
        data = encode("ogg", "flac", [noise(0.1)], tags={"title": "Café", "artist": "Ada"})
    with open_container(rewrite(data, tmp_path / f"a.{suffix}")) as container:
        found = container.metadata | container.streams.audio[0].metadata
    tags = {key.lower(): value for key, value in found.items()}
    title = "Caf\udce9" if origin == suffix == "wav" else "Café"  # Those bytes stay as they were.
    assert (tags["title"], tags["artist"]) == (title, "Ada")


def test_vorbis_holds_any_tag_that_fits_a_page(tmp_path):
    tags = {"lyrics": "la " * 30_000, "wind": "gale " * 200, "album_artist": "Ada"}
    data = encode("matroska", "flac", [noise(0.1)], tags=tags)
    with pytest.warns(WindFuseWarning, match="lacks the tag lyrics; .flac keeps all"):
        kept = open_audio(rewrite(data, tmp_path / "a.ogg")).tags
    assert kept == {"WIND": tags["wind"], "album_artist": "Ada"}
    assert len(soundfile.read(tmp_path / "a.ogg")[0]) == RATE // 10


@pytest.mark.parametrize(("limit", "kind"), [(10**6, "WAV"), (50_000, "RF64")])
def test_a_wav_of_unknown_length_grows_into_rf64(limit, kind, cli, stdin, monkeypatch):
    monkeypatch.setattr(wav, "LARGEST_RIFF", limit)
    stdin(wav_bytes(integers(noise()), size=0xFFFFFFFF, before=BEXT))
    assert cli("enhance", "-", "-o", "b.wav", *QUICK).status == 0
    assert (soundfile.info("b.wav").format, soundfile.info("b.wav").frames) == (kind, RATE)


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
def test_a_header_for_more_than_4_gib(tmp_path):
    frames, path = 2**31 + 5, tmp_path / "a.wav"
    path.write_bytes(wav.header("WAV", RATE, ("FC",), "PCM_16", frames=frames, growing=True))
    os.truncate(path, path.stat().st_size + 2 * frames)
    assert soundfile.info(path).frames == open_audio(path).frames == frames


def test_aiff_refuses_a_known_length_and_keeps_what_fits_of_another(
    cli, tmp_path, stdin, monkeypatch
):
    monkeypatch.setattr(encodings, "LARGEST_AIFF", 50_000)
    (tmp_path / "a.wav").write_bytes(data := wav_bytes(integers(noise())))
    cli("enhance", "a.wav", "-o", "b.aiff", *QUICK).assert_refused("holds only", "name it .wav")
    assert not (tmp_path / "b.aiff").exists()
    stdin(data)
    cli("enhance", "-", "-o", "b.aiff", *QUICK).assert_refused("holds only", "lacks the rest")
    assert soundfile.info("b.aiff").frames == 25_000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("suffix", ["wav", "ogg", "mp4"])
def test_names_that_are_not_utf8(suffix, tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9, 100%d")).mkdir()
    data = encode("ogg", "flac", [noise(0.1)], tags={"title": "Ride"})
    assert samples_of(rewrite(2 * data, folder / f"a.{suffix}")).shape == (1, RATE // 5)
