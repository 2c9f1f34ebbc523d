"""Whatever microphones a recording has are found and used, and no talker is lost."""

import math
from functools import partial
from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from channels import (
    as_file,
    as_pipe,
    hissy,
    in_memory,
    levels,
    roles_of,
    second_microphone,
    small,
    talkers,
)
from support import RATE, RECORDINGS, calm, needs_recordings, read, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import Track
from windfuse_torch.data.loading import load_clips
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.recordings.feeding import FeedStream, batched
from windfuse_torch.recordings.recording import Recording, open_recording
from windfuse_torch.recordings.roles import evidence
from windfuse_torch.recordings.roles.assigning import assign
from windfuse_torch.recordings.roles.plan import DIRECTION, EITHER, OTHER_TRACK, Feed, Layout
from windfuse_torch.recordings.stream_mixer import StreamMixer
from windfuse_torch.simulation import simulate_contact
from windfuse_torch.storage import read_tensors


@st.composite
def layouts(draw):
    """Return up to 8 calm channels, and each talker's level in their loudest microphone."""
    count, channels = draw(st.integers(1, 3)), []
    torch.manual_seed(draw(st.integers(0, 99)))
    voices = talkers(count)
    for voice in voices:
        crosstalk = draw(st.sampled_from([0, 0.05, 0.2])) * (voices.sum(0) - voice).roll(40)
        channels.append(hissy(draw(st.floats(0.5, 1)) * voice + crosstalk))
    sensors = []
    kinds = st.sampled_from(["silent", "hiss", "copy", "microphone", "sensor"])
    for kind in draw(st.lists(kinds, max_size=8 - count)):
        whose, gain = draw(st.integers(0, count - 1)), draw(st.floats(0.05, 2))
        moved = (
            gain * draw(st.sampled_from([1, -1])) * channels[whose].roll(draw(st.integers(0, 30)))
        )
        if kind == "sensor":
            sensors.append(gain * simulate_contact(voices[whose], draw(st.integers(0, 99)), snr=30))
        else:
            echo = hissy(moved + 0.3 * moved.roll(150))
            channels.append(
                {"silent": 0 * echo, "hiss": hissy(0 * echo), "copy": moved}.get(kind, echo)
            )
    every = [*channels, *sensors]
    order = draw(st.permutations(range(len(every))))
    return [every[index] for index in order], levels(torch.stack(channels)).amax(0)


# The drawn delays of a sensor and its microphone can add up to a shift that is aligned.
@pytest.mark.filterwarnings("ignore:.*is now aligned")
@pytest.mark.slow
@given(layouts())
@settings(max_examples=12, phases=[Phase.generate])  # To shrink takes minutes.
def test_no_talker_loses_more_than_3_db_when_calm(layout):
    channels, expected = layout
    (speech,) = as_file(in_memory(channels), Layout())
    assert (levels(speech) - expected).abs().max() < 3


@pytest.mark.slow
@given(layouts())
@settings(max_examples=12, phases=[Phase.generate])
def test_a_pipe_loses_less_than_3_db_of_a_talkers_first_words(layout):
    channels, expected = layout
    (speech,) = as_pipe(in_memory(channels), Layout())
    assert len(speech) == len(channels[0])
    assert (levels(speech) - expected).min() > -3


@pytest.mark.parametrize(
    ("kinds", "said"),
    [
        ("air sensor", "channel 0: microphone; 1: contact sensor"),
        ("silent air", "channel 0: silent; 1: microphone; no contact channel"),
        ("air hiss", "channel 0: microphone; 1: no speech; no contact channel"),
        ("air copy sensor", "channel 0: microphone; 1: copy of 0; 2: contact sensor"),
        ("air near sensor", "channel 0,1: microphone; 2: contact sensor"),
        ("air other", "channel 0,1: microphone; no contact channel"),
    ],
)
def test_one_line_tells_the_roles_in_wind(kinds, said, cli, tmp_path):
    air, sensor = windy()
    other = add_wind(calm(12.0)[:, -4 * RATE :], None, 0, [2])[0]
    channels = {"air": air, "sensor": sensor, "silent": 0 * air, "hiss": hissy(0 * air)}
    channels |= {"copy": -0.3 * air.roll(20), "near": second_microphone(), "other": other}
    write(tmp_path / "a.wav", torch.stack([channels[k] for k in kinds.split()]), subtype="FLOAT")
    assert cli("enhance", "a.wav", "--model=small").err == f"a.wav: {said}\nWrote a_enhanced.wav\n"


@pytest.mark.slow
def test_named_microphones_give_what_the_model_gives(cli, tmp_path):
    flags = "--acoustic-channel=0,1", "--contact-channel=2"
    channels = torch.stack([windy()[0], second_microphone(), windy()[1]])
    write(tmp_path / "a.wav", channels, subtype="FLOAT")
    assert not cli("enhance", "a.wav", "--model=small", "-q", *flags).err
    expected = small()(channels[0], channels[2], others=channels[1:2])
    assert snr_db(expected, read("a_enhanced.wav")) > 60


def test_flags_overrule_the_sound():
    three = windy()[0], second_microphone(), windy()[1]
    assert roles_of(three, Layout(((1, 0),))).mixed == [Feed(1, 2, (0,))]
    assert roles_of(three, Layout(((0,),))).mixed == [Feed(0, 2)]
    assert roles_of(three, Layout(((0,), (2,)), 1)).mixed == [Feed(0, 1), Feed(2)]
    assert [feed[:2] for feed in roles_of(three, Layout(use_contact=False)).mixed] == [
        (0, None),
        (1, None),
    ]
    assert roles_of(three, Layout(use_contact=False, keep_channels=True)).kept == [0, 1, 2]
    (doubt,) = roles_of(hissy(talkers(2)), Layout(((0, 1),))).doubts
    assert "--acoustic-channel 0+1" in doubt


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--acoustic-channel=0,0"], "twice"),
        (["--acoustic-channel=0,"], "must be like"),
        (["--acoustic-channel=0,2"], "no channel 2"),
        (["--acoustic-channel=0,1", "--contact-channel=1"], "both acoustic and contact"),
        (["--format=same", "-o", "b.flac"], "its input's type"),
        (["--format=wav", "-o", "b.flac"], "the type wav"),
        (["--format=doc"], "invalid choice"),
    ],
)
def test_wrong_flags_are_refused(flags, cause, cli, tmp_path):
    source = write(tmp_path / "a.wav", windy(1))
    cli("enhance", source, *flags).assert_refused(cause)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(("order", "doubt"), [([1, 0], "look swapped"), ([0, 0], "a microphone")])
def test_a_doubtful_contact_file_gives_a_warning(order, doubt, tmp_path):
    air, bone = (write(tmp_path / f"{n}.wav", windy()[c, None]) for n, c in enumerate(order))
    (found,) = open_recording(open_audio(air), bone, Layout(align=False)).roles.doubts
    assert doubt in found


def test_a_channel_that_may_be_either_serves_as_both():
    audio = in_memory(windy())
    findings = Recording(audio).surveyed()
    findings.odds.sensor[1] = -1
    roles = assign(findings, audio, Layout(keep_channels=True))
    assert roles.feeds == (Feed(0, 1, (1,), True), Feed(1, None, (0,), True))
    assert (roles.labels[1], roles.kept, len(roles.mixed)) == (EITHER, [0, 1], 1)


def test_a_sensor_stays_unless_a_microphone_has_its_speech():
    audio = in_memory(windy())
    findings = Recording(audio).surveyed()
    heard = assign(findings, audio, Layout(keep_channels=True))
    assert (heard.kept, heard.doubts) == ([0], ())
    findings.odds.apart[0, 1] = 5
    unheard = assign(findings, audio, Layout(keep_channels=True))
    assert (unheard.kept, len(unheard.mixed)) == ([0, 1], 2)
    assert "--contact-channel 1" in unheard.doubts[0]


def test_microphones_help_each_other_unless_each_has_a_talker():
    audio = in_memory([windy()[0], second_microphone(), windy()[1]])
    findings = Recording(audio).surveyed()
    findings.odds.nearer[:2, :2] = 0.5
    expected = Feed(0, 2, (1,), True), Feed(1, 2, (0,), True)
    assert assign(findings, audio, Layout()).feeds == expected
    findings.odds.nearer[:2, :2] = 6
    assert not any(feed.others for feed in assign(findings, audio, Layout()).feeds)


@pytest.mark.parametrize("way", [as_file, as_pipe])
def test_ambisonic_channels_share_one_filter(way):
    field = torch.tensor([[1], [0.6], [0], [-0.3]]) * windy(2)[0]
    field[2] = second_microphone()[: 2 * RATE]
    names = tuple(f"AMBI{n}" for n in range(4))
    roles = roles_of(field, names=names)
    assert (roles.labels[3], roles.kept, len(roles.mixed)) == (DIRECTION, [0, 1, 2, 3], 1)
    w, y, z, x = way(in_memory(field, names=names), Layout(keep_channels=True))
    assert snr_db(torch.stack([0.6 * w, -0.3 * w]), torch.stack([y, x])) > 60
    assert snr_db(calm(2)[0], w) > snr_db(calm(2)[0], field[0]) + 4
    assert z.norm() < field[2].norm()


def test_a_marked_track_is_left_as_it_is_unless_it_alone_has_speech():
    first, second = hissy(talkers(2))
    commentary = [Track(0, range(1)), Track(1, range(1, 2), aside=True)]
    assert roles_of([first, second], tracks=commentary).labels[1] == OTHER_TRACK
    assert [feed.acoustic for feed in roles_of([0 * first, second], tracks=commentary).mixed] == [1]
    stereo = [Track(0, range(2)), Track(1, range(2, 4))]
    assert roles_of([first, first, second, second], tracks=stereo).kept == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("way", [as_file, as_pipe])
@pytest.mark.parametrize("pan", [0.2, 0.8])
def test_kept_channels_keep_each_talkers_place(way, pan):
    first, second = talkers(2)
    pair = hissy(torch.stack([first + pan * second.roll(3), pan * first.roll(4) + second]))
    speech = way(in_memory([*pair, 0 * first]), Layout(keep_channels=True))
    assert not speech[2].any()
    assert (levels(speech[:2]).diff(dim=0) - levels(pair).diff(dim=0)).abs().max() < 1


@pytest.mark.slow
def test_kept_channels_are_cleaned_and_the_sensor_is_left_out(cli, tmp_path):
    channels = torch.stack([windy()[0], second_microphone(), windy()[1]])
    write(tmp_path / "a.wav", channels, subtype="FLOAT")
    assert not cli("enhance", "a.wav", "--model=small", "-q", "--plot").err
    left, right = torch.from_numpy(soundfile.read("a_enhanced.wav", dtype="float32")[0].T)
    assert snr_db(calm()[0], left) > 6
    assert snr_db(0.9 * calm()[0].roll(2), right) > 6


@pytest.mark.parametrize(
    ("flags", "name", "channels"),
    [
        ([], "b.wav", 3),
        (["--no-keep-channels"], "b.wav", 1),
        (["--acoustic-channel=1"], "b.wav", 1),
    ],
)
def test_channels_are_kept_unless_flags_say_otherwise(flags, name, channels, cli, tmp_path):
    write(tmp_path / "a.wav", calm(1)[0] * torch.tensor([[1], [0.5], [0]]))
    assert cli("enhance", "a.wav", "-o", name, "--model=small", *flags).status == 0
    assert open_audio(Path(name)).channels == channels


def test_a_type_with_too_few_channels_gets_a_mix_unless_they_were_asked_for(cli, tmp_path):
    write(tmp_path / "a.wav", calm(1)[0] * torch.tensor([[1], [0.5], [0]]))
    command = "enhance", "a.wav", "--format=mp3", "--model=small", "-q"
    cli(*command, "--keep-channels").assert_refused("holds 2 channels, not 3")
    assert "mono mix" in cli(*command).err
    assert open_audio(Path("a_enhanced.mp3")).channels == 1


@pytest.mark.slow
def test_a_pipe_tells_when_it_changes_its_mind():
    told = []
    as_pipe(in_memory(talkers(2)), Layout(), told.append)
    assert told[0].labels != told[-1].labels
    assert len(told[-1].mixed) == 2


def test_a_change_of_feeds_does_not_click():
    turns = 2 * math.pi * 200 * torch.arange(RATE) / RATE
    tones = torch.stack([turns.sin(), -turns.sin(), turns.cos()])
    transparent = WindFuse.from_pretrained("small", max_attenuation=0)
    mixer = StreamMixer(partial(FeedStream, transparent, RATE, True), RATE, [])
    parts = []
    for index, channels in enumerate([[0], [1], [1, 2], [2], [0]]):
        start, end = index * RATE // 5, (index + 1) * RATE // 5
        mixer.follow(batched(list(map(Feed, channels)), True), tones[:, :start])
        parts.append(mixer(tones[:, start:end], end == RATE))
    speech = torch.cat(parts, -1)[0]
    assert speech.diff()[500:-500].abs().max() < 2 * tones[0].diff().abs().max()
    assert snr_db(tones[0, -1500:-500], speech[-1500:-500]) > 20


@pytest.mark.slow
def test_each_file_keeps_its_type(cli, tmp_path):
    write(tmp_path / "card" / "a.flac", windy(1))
    write(tmp_path / "card" / "b.wma", windy(1), format="WAV")
    assert cli("enhance", "card/a.flac", "-o", "card/c.m4a", "--model=small").status == 0
    result = cli("enhance", "card", "-o", "out", "--model=small", "-q")
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == ["a.flac", "b.wav", "c.m4a"]
    assert result.err.count("warning") == 1
    assert "b.wma: its own type cannot be written" in result.err
    assert open_audio(Path("out/c.m4a")).channels == 1


@pytest.mark.slow
def test_training_writes_a_classifier_like_the_shipped_one(cli):
    assert cli("train-roles", "scenes=4", "steps=4", "output=out").status == 0
    found, shipped = (
        read_tensors(p)[0] for p in (Path("out/judge.safetensors"), evidence.CLASSIFIER)
    )
    assert {k: v.shape for k, v in found.items()} == {k: v.shape for k, v in shipped.items()}
    assert all(each.isfinite().all() for each in found.values())


@pytest.mark.slow
@needs_recordings
def test_real_sensors_are_used_in_wind():
    for index, pair in enumerate(load_clips(RECORDINGS / "pairs" / "device", [0, 1])[::4]):
        (feed,) = roles_of(add_wind(pair, None, -5, [index]), Layout(align=False)).mixed
        assert feed[:2] == (0, 1)
