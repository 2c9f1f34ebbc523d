"""Every file is read to its real end, by its content, from a disk or a pipe."""

import io
import struct

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from media import (
    RATE,
    chunk,
    delay,
    encode,
    from_file,
    from_pipe,
    integers,
    noise,
    plain_decode,
    wav_bytes,
)
from windfuse_torch.audio.ogg import with_checksum
from windfuse_torch.errors import WindFuseError, WindFuseWarning

MATRIX = {
    "wav": "pcm_u8 pcm_s16le pcm_s24le pcm_s32le pcm_f32le pcm_f64le pcm_alaw pcm_mulaw "
    "adpcm_ima_wav adpcm_ms libmp3lame",
    "w64": "pcm_s24le",
    "aiff": "pcm_s16be pcm_f32be",
    "au": "pcm_s16be pcm_mulaw",
    "caf": "pcm_s24le alac",
    "flac": "flac",
    "ogg": "flac libopus vorbis",
    "mp3": "libmp3lame",
    "mp2": "mp2",
    "adts": "aac",
    "ac3": "ac3",
    "wv": "wavpack",
    "ipod": "aac alac",
    "mp4": "aac flac libmp3lame",
    "mov": "pcm_s16le",
    "matroska": "aac ac3 flac libopus pcm_s16le",
    "webm": "libopus",
    "avi": "pcm_s16le libmp3lame",
    "asf": "wmav2",
    "flv": "aac",
    "mpegts": "aac ac3 mp2",
}
CASES = [
    (container, codec, piped)
    for container, codecs in MATRIX.items()
    for codec in codecs.split()
    for piped in (False, True)
    if not (piped and (container, codec) == ("caf", "alac"))  # Its index has to be sought.
]
readers = pytest.mark.parametrize("read", [from_file, from_pipe])


@pytest.mark.parametrize(("container", "codec", "piped"), CASES)
def test_samples_match_a_plain_decode(container, codec, piped, tmp_path):
    fragments = piped and container in ("ipod", "mp4", "mov")
    options = {"movflags": "frag_keyframe+empty_moov"} if fragments else {}
    data = encode(container, codec, piped=piped, options=options)
    if piped and container in ("w64", "aiff"):  # FFmpeg cannot read these back.
        expected = plain_decode(encode(container, codec))
    else:
        expected = plain_decode(data)
    for read in (from_file, from_pipe):
        samples = read(data, tmp_path)
        if container in ("ipod", "mp4") and codec in ("aac", "libmp3lame"):
            assert samples.shape[-1] - RATE == round(RATE * delay(expected[0], 0.5))  # No padding.
        elif (container, read) == ("mp3", from_pipe):  # Only a seek finds that out.
            assert 0 <= samples.shape[-1] - expected.shape[-1] < 1152
        else:
            assert samples.shape == expected.shape
        shared = min(samples.shape[-1], expected.shape[-1])
        np.testing.assert_allclose(samples[:, :shared], expected[:, :shared], atol=1e-6)


def id3(label, body):
    frame = label + struct.pack(">IH", len(body), 0) + body
    return b"ID3\3\0\0" + bytes(len(frame) >> shift & 127 for shift in (21, 14, 7, 0)) + frame


def bare_mp3(samples, **settings):
    options = {"write_xing": "0", "id3v2_version": "0"}
    return encode("mp3", "libmp3lame", [samples], options=options, **settings)


@readers
def test_a_variable_bit_rate_is_no_guide_to_the_length(read, tmp_path):
    loud_then_silent = np.concatenate([noise(), np.zeros((2, 3 * RATE), np.float32)], -1)
    data = bare_mp3(loud_then_silent, quality={"flags": "+qscale", "global_quality": "236"})
    assert read(data, tmp_path).shape[-1] / RATE == pytest.approx(4.03, abs=0.02)


COVER = id3(b"APIC", b"\0image/jpeg\0\3\0" + np.random.default_rng(0).bytes(40_000))
APE = b"APETAGEX" + struct.pack("<IIII8x", 2000, 32, 0, 0)


@readers
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (id3(b"TIT2", b"\0Info on Xing"), b""),
        (id3(b"TIT2", b"\0Caf\xe9"), b"TAG" + b"Caf\xe9".ljust(125, b"\0")),
        (COVER, APE),
        (bytes(700), bytes(3000)),
    ],
    ids=["info", "latin1", "cover", "zeros"],
)
def test_what_surrounds_an_mp3_is_not_sound(before, after, read, tmp_path):
    data = bare_mp3(noise())
    np.testing.assert_allclose(read(before + data + after, tmp_path), plain_decode(data), atol=1e-6)


@readers
@pytest.mark.parametrize(
    ("container", "codec", "between", "padding"),
    [
        ("mp3", "libmp3lame", b"", 0.08),
        ("mp3", "libmp3lame", COVER, 0.08),
        ("adts", "aac", b"", 0.08),
        ("ogg", "vorbis", b"", 0.03),
        ("ogg", "libopus", b"", 0.03),
        ("flac", "flac", b"", 0),
        ("wav", "pcm_s16le", b"", 0),
        ("mpegts", "ac3", b"", 0.06),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_joined_files_are_read_to_the_last(container, codec, between, padding, read, tmp_path):
    halves = [encode(container, codec, [half]) for half in np.split(noise(), 2, -1)]
    samples = read(between.join(halves), tmp_path)[0]
    assert 0 <= len(samples) / RATE - 1 <= padding
    assert 0 <= delay(samples, 0.2) <= delay(samples, 0.85) <= padding


@readers
@pytest.mark.parametrize(("container", "codec"), [("mp3", "libmp3lame"), ("ogg", "flac")])
def test_a_joined_part_may_differ_in_rate_and_channels(container, codec, read, tmp_path):
    second = encode(container, codec, [noise(rate=32_000, channels=1, seed=1)], 32_000)
    samples = read(encode(container, codec) + second, tmp_path)
    assert samples.shape[-1] / RATE == pytest.approx(2, abs=0.12)
    assert samples[:, -RATE // 2 :].std(-1) == pytest.approx([0.1, 0.1], abs=0.02)


def test_joined_flv_files_are_refused_and_not_read_in_part(tmp_path):
    one = encode("flv", "aac")
    assert from_file(one, tmp_path).shape[-1] >= RATE
    with pytest.raises(WindFuseError, match=f"another FLV file begins at byte {len(one)}"):
        from_file(one + one, tmp_path)


@readers
def test_opus_with_no_end_of_stream_flag(read, tmp_path):
    whole = encode("ogg", "libopus", options={"page_duration": "100000"})
    before, mark, rest = whole.rpartition(b"OggS")
    page = bytearray(mark + rest)
    page[5] &= ~4
    assert 0 <= read(before + with_checksum(page), tmp_path).shape[-1] - RATE < 960


@readers
@pytest.mark.parametrize("size", [0, 4000, 0x7FFF0000, 0x7FFFF000, 0x80000000, 0xFFFFFFFF])
def test_a_wav_whose_size_was_never_written(size, read, tmp_path):
    samples = read(wav_bytes(integers(noise()), size=size), tmp_path)
    np.testing.assert_allclose(samples, noise(), atol=2**-15)


def test_tags_after_an_unfinished_wav_are_not_sound(tmp_path):
    tags = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"ride\0"))
    data = wav_bytes(integers(noise()), size=0x7FFF0000, after=tags)
    assert from_file(data, tmp_path).shape == (2, RATE)


@readers
def test_aiff_piped_from_sox(read, tmp_path):
    data = bytearray(encode("aiff", "pcm_s16be"))
    struct.pack_into(">I", data, 4, 0x7F000050)
    struct.pack_into(">I", data, data.index(b"COMM") + 10, 0x7F000000 // 4)
    struct.pack_into(">I", data, data.index(b"SSND") + 4, 0x7F000008)
    np.testing.assert_allclose(read(bytes(data), tmp_path), noise(), atol=2**-15)


@readers
def test_a_big_endian_wav(read, tmp_path):
    data = io.BytesIO()
    soundfile.write(data, noise().T, RATE, "PCM_24", "BIG", "WAV")
    np.testing.assert_allclose(read(data.getvalue(), tmp_path), noise(), atol=1e-6)


@readers
@pytest.mark.parametrize(
    "arrange",
    [lambda words: words, lambda words: words & 0xFFFFFF, lambda words: words << 8],
    ids=["low, signed", "low, padded", "high"],
)
def test_24_bits_in_four_bytes(arrange, read, tmp_path):
    expected = np.concatenate([np.zeros((2, 2 * RATE), np.float32), noise()], -1)
    words = np.frombuffer(integers(expected, 24, "<i4"), "<i4")
    samples = read(wav_bytes(arrange(words).tobytes(), bits=24, block=8), tmp_path)
    np.testing.assert_allclose(samples, expected, atol=1e-6)


@readers
@pytest.mark.parametrize("container", ["avi", "matroska", "wav", "flac", "mov"])
def test_a_tag_that_is_not_utf8(container, read, tmp_path):
    codec = "flac" if container == "flac" else "pcm_s16le"
    data = encode(container, codec, tags={"title": "CafX"})
    assert b"CafX" in data
    assert read(data.replace(b"CafX", b"Caf\xe9"), tmp_path).shape == (2, RATE)


@pytest.mark.parametrize(
    ("container", "codec"),
    [(name, MATRIX[name].split()[-1]) for name in "wav w64 aiff au caf flac ogg mp3 wv".split()]
    + [(name, MATRIX[name].split()[0]) for name in "ipod mov matroska avi asf".split()],
)
def test_a_file_that_is_cut_off_is_named_as_such(container, codec, tmp_path):
    data = encode(container, codec)
    with pytest.raises(WindFuseError, match="take: .*cut off"):
        from_file(data[: len(data) * 2 // 3], tmp_path)


@pytest.mark.parametrize(("container", "codec"), [("wav", "pcm_s16le"), ("flac", "flac")])
def test_a_pipe_that_is_cut_off_keeps_what_came(container, codec):
    data = encode(container, codec)
    with pytest.warns(WindFuseWarning, match="cut off"):
        samples = from_pipe(data[: len(data) * 2 // 3])
    assert samples.shape[-1] > RATE // 2
    np.testing.assert_allclose(samples, noise()[:, : samples.shape[-1]], atol=2**-15)


def scratched(data):
    return data[: len(data) // 2] + b"\xaa" * 1500 + data[len(data) // 2 + 1500 :]


def test_damage_in_the_middle_moves_nothing(tmp_path):
    with pytest.warns(WindFuseWarning, match=r"damaged at 0\.\d s"):
        assert delay(from_file(scratched(encode("ipod", "aac")), tmp_path)[0], 0.85) == 0


def test_a_matroska_file_that_ends_before_its_time_is_reported(tmp_path):
    with pytest.warns(WindFuseWarning, match=r"damaged at 0\.\d s"):
        from_file(scratched(encode("matroska", "ac3")), tmp_path)
    with pytest.warns(WindFuseWarning, match=r"cut off or damaged at 0\.\d s"):
        from_pipe(encode("matroska", "pcm_s16le", picture="mpeg4")[:100_000])


@given(st.sampled_from([case[:2] for case in CASES]), st.floats(0, 1), st.binary(max_size=40))
def test_damage_anywhere_is_read_or_refused_by_name(tmp_path, recwarn, case, share, junk):
    data = bytearray(encode(*case, [noise(0.2)]))
    position = int(share**4 * len(data))
    data[position : position + 20] = junk
    try:
        outcome = np.isfinite(from_file(data, tmp_path)).all()
    except WindFuseError as error:
        outcome = "take: " in str(error)
    assert outcome


def mp3_then(between):
    return bare_mp3(noise()) + between + bare_mp3(noise())


def cut_off(container, codec):
    data = encode(container, codec)
    return data[: len(data) * 2 // 3]


def length_by(read, data):
    try:
        return read(data).shape[-1]
    except (WindFuseError, av.FFmpegError, soundfile.SoundFileError):
        return None


@pytest.mark.parametrize(
    "make",
    [
        lambda: wav_bytes(integers(noise()), size=4000),
        lambda: wav_bytes(integers(noise())) * 2,
        lambda: wav_bytes(integers(noise()), size=0x7FFF0000, after=chunk(b"LIST", b"INFO")),
        lambda: wav_bytes(integers(noise()), before=b"iXML\3\0\0\0abc"),
        lambda: encode("ogg", "vorbis") * 2,
        lambda: mp3_then(COVER),
        lambda: mp3_then(APE),
        lambda: cut_off("wav", "pcm_s16le"),
        lambda: cut_off("mp3", "libmp3lame"),
    ],
    ids="stale joined tagged unpadded chained cover ape cut-wav cut-mp3".split(),
)
def test_what_we_parse_ourselves_neither_library_gets_right(make, tmp_path):
    """Other tests show that we are right. Where this one fails, our code for the case can go."""
    data = make()
    ours = length_by(lambda data: from_file(data, tmp_path), data)
    assert length_by(plain_decode, data) != ours
    assert length_by(lambda data: soundfile.read(io.BytesIO(data))[0].T, data) != ours
