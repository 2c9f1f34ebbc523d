"""Speech that any microphone has comes out within 6 dB, or a warning gives channel and times."""

import re
from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad

from channels import TURN, as_file, as_pipe, hissy, in_memory, small, talkers
from support import RATE, calm, read, snr_db, windy, write
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.recordings.chain import Chain
from windfuse_torch.recordings.enhancing import FileEnhancer
from windfuse_torch.recordings.recording import open_recording
from windfuse_torch.recordings.roles.plan import MICROPHONE, Feed, Layout, Roles
from windfuse_torch.simulation import simulate_contact

EVENTS = ["guest", "guest over the host", "first dies", "first dies beside its copy"]


def voice(which, seconds):
    """Return one of two voices, which speaks without a break."""
    return talkers(2)[which, which * TURN :][:TURN].tile(round(seconds) + 1)[
        : round(seconds * RATE)
    ]


def level(sound):
    return float(10 * sound.square().mean().log10())


def scene(event, seconds, start, length):
    """Return two channels in which the `event` happens, and the speech that only channel 1 has."""
    host = voice(0, seconds)
    during = slice(round(start * RATE), round((start + length) * RATE))
    first = host.clone()
    if event != "guest over the host":
        first[during] = 0
    if event.startswith("guest"):
        second = torch.zeros_like(host)
        second[during] = voice(1, length)
    else:
        second = 0.5 * host if "copy" in event else 0.7 * (host.roll(9) + 0.3 * host.roll(150))
    return hissy(torch.stack([first, second])), second[during]


def checked(channels, output, feed):
    """Run the check alone, on an output that is given."""
    plan = Roles((feed,), {0: MICROPHONE}).plan(Layout())
    Chain(small(), in_memory(channels), False, [], plan).checked(channels, output, True)


def times_in(text):
    return [float(each) for each in re.search(r"from ([\d.]+) to ([\d.]+) s", str(text)).groups()]


def share_of(speech, output):
    """Return the level in dB at which `speech` is in `output`, whatever else is there."""
    return float(20 * (speech @ output / (speech @ speech)).abs().log10())


@pytest.mark.parametrize("keep_channels", [False, True])
@pytest.mark.parametrize("way", [as_file, as_pipe])
@pytest.mark.parametrize("event", EVENTS)
@pytest.mark.slow
def test_speech_that_only_the_second_channel_has_comes_out(event, way, keep_channels):
    channels, speech = scene(event, 6, 3, 1.5)
    output = way(in_memory(channels), Layout(keep_channels=keep_channels))
    assert output.shape == (1 + keep_channels, channels.shape[-1])
    # In a mix, two who talk at once share the level of one.
    most = 4.5 if "over" in event and not keep_channels else 3
    assert abs(share_of(speech, output[-1, 3 * RATE :][: len(speech)])) < most


@pytest.mark.slow
def test_the_cut_of_a_file_into_blocks_does_not_move_the_speech():
    channels, _ = scene("first dies", 12, 7, 3)
    audio = in_memory(channels)
    cut = replace(audio, decode=lambda: (each.numpy() for each in channels.split(7001, -1)))
    assert snr_db(as_file(audio, Layout()), as_file(cut, Layout())) > 30


@pytest.mark.slow
@pytest.mark.parametrize("way", [as_file, as_pipe])
@pytest.mark.parametrize("named", [None, 1])
def test_the_user_is_told_when_the_sensor_is_dead(way, named):
    channels = calm(13.0).clone()
    channels[1, 11 * RATE :] = 1e-6 * torch.randn(2 * RATE)
    layout = Layout(contact_channel=named, align=False, wearer_only=True, needs_sensor=True)
    with pytest.warns(WindFuseWarning, match="the sensor in channel 1 is dead") as caught:
        (output,) = way(in_memory(channels), layout, model=small(keep="wearer"))
    assert times_in(caught[0].message) == pytest.approx([11, 13], abs=0.3)
    assert share_of(channels[0, 11 * RATE :], output[11 * RATE :]) > -3


def test_a_named_sensor_that_never_works_does_not_mute_the_wearer(cli, tmp_path):
    write(tmp_path / "a.wav", hissy(calm(3) * torch.tensor([[1], [0]])))
    result = cli("enhance", "a.wav", "--keep=wearer", "--contact-channel=1", "--model=small")
    assert "the sensor holds no speech, so all voices are kept" in result.err
    assert share_of(calm(3)[0], read("a_enhanced.wav")) > -3


def test_channels_that_the_flags_leave_out_stay_out():
    channels, speech = scene("guest", 5, 2, 1.5)
    (output,) = as_file(in_memory(channels), Layout(((0,),), use_contact=False))
    assert level(output[2 * RATE :][: len(speech)]) < level(speech) - 30


@pytest.mark.parametrize("loss", [8, 40])
def test_speech_that_comes_out_too_weak_gives_a_warning(loss):
    channels = hissy(voice(0, 6))[None]
    output = channels.clone()
    output[:, 3 * RATE : 9 * RATE // 2] *= 10 ** (-loss / 20)
    with pytest.warns(WindFuseWarning, match="speech in channel 0 is missing") as caught:
        checked(channels, output, Feed(0))
    assert times_in(caught[0].message) == pytest.approx([3, 4.5], abs=0.4)


def test_speech_within_6_db_gives_no_warning(recwarn):
    channels = hissy(voice(0, 4))[None]
    checked(channels, 0.6 * channels, Feed(0))
    assert not recwarn


@pytest.mark.parametrize("gain", [0.01, 100])
@pytest.mark.parametrize("start", [0, 16])
def test_speech_that_only_a_sensor_has_gives_a_warning(start, gain):
    air = voice(0, 20)
    sensor = gain * simulate_contact(air, 0, snr=25)
    air[start * RATE : (start + 4) * RATE] = 0
    channels = torch.stack([hissy(air), sensor])
    with pytest.warns(WindFuseWarning, match="speech in channel 1 is missing") as caught:
        checked(channels, channels[:1], Feed(0, 1))
    assert times_in(caught[0].message) == pytest.approx([start, start + 4], abs=0.7)


@pytest.mark.slow
def test_a_file_without_speech_says_so(cli, tmp_path):
    write(tmp_path / "a.wav", (windy(3) - calm(3))[:1])
    (warning,) = cli("enhance", "a.wav", "-q").err.splitlines()
    assert "no speech was found" in warning
    assert "--keep background" in warning
    assert not cli("enhance", "a.wav", "-q", "--keep=background", "--overwrite").err


@pytest.mark.slow
@pytest.mark.parametrize("way", [as_file, as_pipe])
@pytest.mark.parametrize("beside", ["speech", "a tone"])
def test_a_background_is_dropped_from_no_channel(way, beside):
    seconds = torch.arange(3 * RATE) / RATE
    bird, other = (0.05 * (2 * torch.pi * hertz * seconds).sin() for hertz in (3000, 1900))
    audio = in_memory([voice(0, 3) if beside == "speech" else other, bird])
    transparent = partial(way, model=small(max_attenuation=0))
    layout = Layout(background=True, combine=False)
    (mix,) = transparent(audio, layout)
    assert share_of(bird[RATE:], mix[RATE:]) > -4
    kept = transparent(audio, replace(layout, keep_channels=True))
    assert snr_db(next(audio.blocks()), kept) > 30


@pytest.mark.slow
def test_keeping_the_background_and_the_channels(cli, tmp_path):
    write(tmp_path / "a.wav", windy(2))
    flags = "--keep=background", "--keep-channels", "-q"
    assert not cli("enhance", "a.wav", *flags, "-o", "b.wav").err
    assert not cli("enhance", "a.wav", *flags, "-o", "c.wav", "--acoustic-channel=0+1").err
    assert (tmp_path / "b.wav").read_bytes() == (tmp_path / "c.wav").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.9, 0.3])
def test_a_mix_of_one_talker_has_the_level_of_the_louder_microphone(gain):
    speech = calm()[0]
    wind = windy()[0] - speech
    far = speech.roll(5) + 0.3 * speech.roll(150) + 1.5 * wind
    audio = in_memory([far, gain * (speech + 0.05 * wind.roll(2 * RATE))])
    (output,) = as_file(audio, Layout())
    kept = as_file(audio, Layout(keep_channels=True))
    assert abs(level(output) - max(map(level, kept))) < 1.5


@pytest.mark.parametrize("way", [as_file, as_pipe])
@pytest.mark.parametrize(("delay", "polarity"), [(0, 1), (40, -1), (-40, 1)])
def test_clipped_peaks_come_from_a_safety_copy(delay, polarity, way):
    loud = 3.8 * calm(2)[0] / calm(2)[0].abs().max()
    copy = polarity * pad(loud, (delay, -delay)) / 4
    audio = in_memory([loud.clamp(-1, 1), copy])
    (output,) = way(audio, Layout(), model=small(max_attenuation=0))
    assert snr_db(loud, loud.clamp(-1, 1)) < 15
    # In a pipe, a late copy has not come yet for the last samples of each block.
    least = 22 if way is as_pipe and delay > 0 else 25
    assert snr_db(loud[RATE // 2 :], output[RATE // 2 :]) > least


def test_a_second_microphone_is_no_safety_copy():
    speech = calm(2)[0] / calm(2)[0].abs().max()
    channels = torch.stack([(4 * speech).clamp(-1, 1), speech + 0.5 * speech.roll(37)])
    recording = open_recording(in_memory(channels), None, Layout(align=False))
    assert torch.cat(list(recording.blocks()), -1).equal(channels)


def check_event(event, minutes, place, length):
    """Put a scene into a file that is made as it is read, and look for the event's speech."""
    channels, speech = scene(event, 12, 1.5, length)
    usual = scene(event, 12, 0, 0)[0]
    count = max(1, round(minutes * 5))
    index = min(int(place * count), count - 1)
    blocks = [(channels if each == index else usual).numpy() for each in range(count)]
    audio = replace(in_memory(channels), decode=lambda: iter(blocks))
    enhancer = FileEnhancer(small(), torch.device("cpu"), Layout(), progress=False)
    start = round((12 * index + 1.5) * RATE)
    parts = []
    for block in enhancer.enhanced(open_recording(audio, None, Layout())):
        parts.append(block[0, max(0, start) : max(0, start + len(speech))].clone())
        start -= block.shape[-1]
    for expected, found in zip(speech.split(RATE), torch.cat(parts).split(RATE), strict=True):
        assert abs(share_of(expected, found)) < 6


@pytest.mark.slow
@given(st.sampled_from(EVENTS), st.floats(0, 2), st.floats(0, 1), st.integers(1, 10))
@settings(max_examples=8, phases=[Phase.generate])  # To shrink takes minutes.
def test_an_event_of_seconds_comes_out(event, minutes, place, length):
    check_event(event, minutes, place, length)


@pytest.mark.slow
@given(st.sampled_from(EVENTS), st.floats(0, 1), st.integers(1, 10))
@settings(max_examples=1, phases=[Phase.generate])
def test_an_event_of_seconds_comes_out_of_an_hour(event, place, length):
    check_event(event, 60, 0.1 + 0.8 * place, length)
