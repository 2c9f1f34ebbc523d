"""Recordings as people have them give the result of a clean file."""

import math

import av
import pytest
import soundfile
import torch
from torch.nn.functional import pad

from support import RATE, calm, pesq, read, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.simulation.shaping import apply_gain, lowpass


@pytest.fixture(scope="module")
def reference():
    return pesq(calm()[0], WindFuse.from_pretrained()(*windy()))


@pytest.fixture
def enhance(cli, tmp_path):
    def run(source, *flags):
        target = tmp_path / "out.wav"
        result = cli("enhance", source, "-o", target, "-q", "--float", "--overwrite", *flags)
        assert result.status == 0, result.err
        return read(target)[: 4 * RATE], result.err

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "container", "subtype", "rate"),
    [
        ("plain.wav", "WAV", "PCM_16", 16_000),
        ("café, (take [2]).WAV", "WAV", "PCM_24", 44_100),
        ("a b.wav", "WAV", "PCM_32", 192_000),
        ("float.wav", "WAV", "FLOAT", 22_050),
        ("extensible.wav", "WAVEX", "PCM_24", 48_000),
        ("long.wav", "RF64", "PCM_16", 32_000),
        ("take.flac", "FLAC", "PCM_24", 96_000),
        ("take.aif", "AIFF", "PCM_16", 48_000),
    ],
)
def test_lossless_files_keep_their_form(name, container, subtype, rate, cli, tmp_path, reference):
    source = write(tmp_path / name, windy(), rate, format=container, subtype=subtype)
    result, target = cli("enhance", source), source.with_stem(f"{source.stem}_enhanced")
    roles = f"{source}: channel 0: microphone; 1: contact sensor"
    assert (result.status, result.err) == (0, f"{roles}\nWrote {target}\n")
    info = soundfile.info(target)
    assert (info.format, info.subtype, info.samplerate) == (container, subtype, rate)
    assert (info.channels, info.frames) == (1, soundfile.info(source).frames)
    assert pesq(calm()[0], read(target)) == pytest.approx(reference, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "subtype", "rate"),
    [
        ("a.wav", "PCM_U8", 16_000),
        ("a.wav", "ULAW", 8000),
        ("a.ogg", None, 44_100),
        ("a.mp3", None, 48_000),
    ],
)
def test_lossy_files_are_read_and_keep_their_length(name, subtype, rate, cli, tmp_path):
    source, target = write(tmp_path / name, 2 * windy(), rate, subtype=subtype), f"out{name[1:]}"
    assert cli("enhance", source, "-o", target).status == 0
    assert len(soundfile.read(target)[0]) == 4 * rate
    assert snr_db(2 * calm()[0], read(target)) > 6


def write_m4a(path):
    with av.open(str(path), "w") as container:
        track = container.add_stream("aac", rate=RATE, layout="stereo")
        frame = av.AudioFrame.from_ndarray(windy().numpy(), "fltp", "stereo")
        frame.rate, frame.pts = RATE, 0
        container.mux([*track.encode(frame), *track.encode(None)])
    return path


def test_m4a_is_read_through_pyav(cli, tmp_path):
    assert cli("enhance", write_m4a(tmp_path / "memo.m4a"), "--format=wav").status == 0
    assert snr_db(calm()[0], read(tmp_path / "memo_enhanced.wav")) > 6


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 0x7FFFF000, 4000])
def test_an_unfinished_header_loses_nothing(size, enhance, tmp_path):
    source = write(tmp_path / "crashed.wav", windy())
    expected, data = enhance(source)[0], bytearray(source.read_bytes())
    data[4:8], data[40:44] = (36).to_bytes(4, "little"), size.to_bytes(4, "little")
    source.write_bytes(data + b"\x01")
    assert torch.equal(enhance(source)[0], expected)


def test_metadata_after_the_sound_is_not_sound(cli, tmp_path):
    source = write(tmp_path / "tagged.wav", windy(1))
    source.write_bytes(source.read_bytes() + b"LIST\x14\0\0\0INFOINAM\x08\0\0\0a title\0")
    cli("enhance", source)
    assert len(read(tmp_path / "tagged_enhanced.wav")) == RATE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gains", "offsets"),
    [((1, 1), (0.3, -0.2)), ((1, -1), (0, 0)), ((1, 1e-3), (0, 0.01)), ((1e-3, 1), (0, 0))],
)
def test_offset_polarity_and_level_do_not_matter(gains, offsets, enhance, tmp_path, reference):
    audio = windy() * torch.tensor(gains)[:, None] + torch.tensor(offsets)[:, None]
    speech, warnings = enhance(write(tmp_path / "a.wav", audio, 48_000, subtype="FLOAT"))
    assert not warnings
    assert pesq(calm()[0], speech / gains[0]) == pytest.approx(reference, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("milliseconds", [-500, -20, 130, 500])
def test_a_shifted_contact_file_is_aligned(milliseconds, enhance, tmp_path):
    lead = -16 * milliseconds
    # Both recorders run a little longer than the speech.
    acoustic, contact = pad(windy(), (8000, 8000))
    write(tmp_path / "air.wav", acoustic[None], 48_000)
    write(tmp_path / "bone.flac", pad(contact, (-lead, 300))[None], 22_050)
    _, warnings = enhance(tmp_path / "air.wav", "--contact", tmp_path / "bone.flac")
    amount, _, direction = warnings.split("channel was ")[1].split()[:3]
    assert float(amount) == pytest.approx(abs(milliseconds), abs=3)
    assert direction == ("late," if milliseconds > 0 else "early,")
    # Alignment also removes the sensor's own delay, which moves one clip's PESQ by about 0.1.
    own = round(16 * (math.copysign(float(amount), milliseconds) - milliseconds))
    in_step = WindFuse.from_pretrained()(acoustic, contact.roll(-own))
    reference = pesq(calm()[0], in_step[8000:-8000])
    assert pesq(calm()[0], read(tmp_path / "out.wav")[8000:-8000]) > reference - 0.2


def test_flags_choose_channels(enhance, tmp_path):
    expected = enhance(write(tmp_path / "two.wav", windy()))[0]
    many = write(tmp_path / "many.wav", torch.stack([*calm(), windy()[1], windy()[0]]))
    assert torch.equal(enhance(many, "--acoustic-channel=3", "--contact-channel=2")[0], expected)


@pytest.mark.slow
def test_swapped_channels_are_put_right_unless_named(enhance, tmp_path):
    expected = enhance(write(tmp_path / "right.wav", windy()))[0]
    source = write(tmp_path / "swapped.wav", windy().flip(0))
    speech, warnings = enhance(source)
    assert "--acoustic-channel 1" in warnings
    assert torch.equal(speech, expected)
    speech, warnings = enhance(source, "--acoustic-channel=0")
    assert not warnings
    assert not torch.equal(speech, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["identical", "stereo"])
def test_ordinary_channels_get_no_warning_and_no_harm(kind, enhance, tmp_path):
    left = right = windy()[0]
    if kind == "stereo":
        right = 0.7 * (calm()[0].roll(5) + (left - calm()[0]).roll(RATE))
    speech, warnings = enhance(write(tmp_path / "a.wav", torch.stack([left, right])))
    assert not warnings
    assert pesq(calm()[0], speech[:, 0]) > pesq(calm()[0], left)


@pytest.mark.parametrize("sensor", range(6))
def test_a_proper_recording_gets_no_warning(sensor, enhance, tmp_path):
    audio = add_wind(calm(sensor=sensor), None, -10, [sensor])
    assert not enhance(write(tmp_path / "a.wav", audio, subtype="FLOAT"))[1]


def test_a_mono_file_is_enhanced_without_a_warning(enhance, tmp_path):
    speech, warnings = enhance(write(tmp_path / "mono.wav", windy()[:1]))
    assert not warnings
    assert snr_db(calm()[0], speech) > 4


@pytest.mark.slow
def test_a_bright_sensor_beside_a_buried_microphone_is_not_swapped(enhance, tmp_path):
    speech = calm()[0]
    bright = apply_gain(speech, lowpass(3000, 1))
    audio = add_wind(torch.stack([speech, bright]), None, -10, [0])
    assert not enhance(write(tmp_path / "a.wav", audio, subtype="FLOAT"))[1]
