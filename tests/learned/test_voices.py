"""What the shipped networks keep, and what they remove."""

import numpy as np
import pytest
import torch

from support import RATE, RECORDINGS, calm, needs_recordings, pesq, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseWarning
from windfuse_torch.data.loading import load_clips
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.evaluation.mixtures.disturbances import as_heard
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.simulation import simulate_contact
from windfuse_torch.simulation.microphones import voice_beside
from windfuse_torch.simulation.noise import simulate_engine
from windfuse_torch.simulation.shaping import remove_rumble


@pytest.fixture(scope="module")
def voices():
    return WindFuse.from_pretrained()


@pytest.fixture(scope="module")
def wearer():
    return WindFuse.from_pretrained(keep="wearer")


def gain_db(before, after):
    return float(20 * (after.norm() / before.norm()).log10())


def airborne(sound, pair, snr):
    return as_heard(np.random.default_rng(0), sound[None, : pair.shape[1]], pair, snr, (20, 20))


def other_voice():
    return resample(calm(16.0)[0, 8 * RATE :], RATE, 13_500)


def hiss(samples):
    return 1e-4 * torch.randn(samples)


def sensor_floor(samples):
    """Return what the sensor of `calm` gives between words."""
    noisy, clean = (simulate_contact(calm()[0], 0, snr=snr) for snr in (25, 200))
    return (noisy - clean)[:samples]


@pytest.mark.slow
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("level", [0, 0.01], ids=["zeros", "hiss"])
def test_the_wearer_stays_while_the_sensor_is_dead(wearer, level, live):
    channels = calm(7.0).clone()
    channels[1, 4 * RATE :] = level * hiss(3 * RATE)
    speech = stream_through(wearer.stream(live=live), channels, RATE)
    assert gain_db(channels[0, 4 * RATE :], speech[4 * RATE :]) > -2


def test_a_passenger_stays_unless_only_the_wearer_should(voices, wearer):
    passenger = other_voice()[: 3 * RATE]
    pause = torch.stack([passenger, sensor_floor(3 * RATE)])
    channels = torch.cat([calm(), pause], dim=-1)
    kept, removed = (model(*channels)[-3 * RATE :] for model in (voices, wearer))
    assert gain_db(passenger, kept) > -1
    assert gain_db(passenger[RATE:], removed[RATE:]) < -20


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1], ids=["zeros", "hiss"])
def test_a_sensor_that_falls_off_is_as_good_as_none(voices, level):
    channels, clean = windy(8.0).clone(), calm(8.0)[0, 4 * RATE :]
    channels[1, 4 * RATE :] = level * hiss(4 * RATE)
    speech = stream_through(voices.stream(), channels, RATE)[4 * RATE :]
    assert gain_db(clean, speech) > -2
    alone = voices(channels[0], 0 * channels[1])[4 * RATE :]
    assert snr_db(clean, speech) > snr_db(clean, alone) - 1


def test_with_no_sensor_wearer_is_voices(voices, wearer):
    with pytest.warns(WindFuseWarning):
        assert snr_db(voices(windy(2)[0]), wearer(windy(2)[0])) > 80


@pytest.mark.slow
def test_a_long_pause_is_silent_and_the_next_word_is_whole(wearer):
    talk = calm()
    pair = torch.cat([talk, torch.stack([hiss(20 * RATE), hiss(20 * RATE)]), talk], dim=-1)
    # The levels are set by the wearer's speech, not by its mean with the pause.
    unwanted = add_wind(talk.tile(7), None, 5, [1]) - talk.tile(7)
    unwanted += airborne(other_voice().tile(5), talk.tile(7), 3)
    speech = stream_through(wearer.stream(), pair + unwanted, RATE)
    pause = slice(round(4.5 * RATE), 24 * RATE)
    assert gain_db(unwanted[0, pause], speech[pause]) < -30
    onset = 24 * RATE + int((talk[0].abs() > 0.1 * talk[0].max()).nonzero()[0])
    word = slice(onset, onset + RATE // 3)
    assert abs(gain_db(pair[0, word], speech[word])) < 2


@pytest.mark.slow
@pytest.mark.parametrize("milliseconds", [-150, -60, 60, 150])
def test_a_sensor_out_of_step_does_little_harm(voices, milliseconds):
    (acoustic, contact), clean = windy(), calm()[0]
    shifted = pesq(clean, voices(acoustic, contact.roll(milliseconds * RATE // 1000)))
    assert shifted > pesq(clean, voices(acoustic, 0 * contact)) - 0.1


@pytest.mark.slow
def test_a_stream_soon_leaves_out_a_sensor_that_is_out_of_step(voices):
    (acoustic, contact), clean = windy(8.0), calm(8.0)[0, 2 * RATE :]
    shifted, alone = (
        stream_through(voices.stream(), torch.stack([acoustic, each]), RATE)[2 * RATE :]
        for each in (contact.roll(RATE // 10), 0 * contact)
    )
    assert pesq(clean, shifted) > pesq(clean, alone) - 0.1


@pytest.mark.slow
def test_an_engine_goes_unless_the_background_is_kept(voices):
    engine = simulate_engine(np.random.default_rng(3), 4 * RATE)
    channels = calm() + airborne(remove_rumble(engine), calm(), 0)
    kept = WindFuse.from_pretrained(keep="background")(*channels)
    assert snr_db(calm()[0], voices(*channels)) > max(8, snr_db(calm()[0], kept) + 2)


@pytest.mark.slow
@needs_recordings
@pytest.mark.parametrize(
    "held_out", ["singing/vocalset_?2_*", "varied/thorsten_whisper*", "varied/child_so762_age7_*"]
)
def test_singing_whisper_and_children_stay(voices, held_out):
    for clip in load_clips(str(RECORDINGS / "speech" / held_out), [0])[:3]:
        voice = remove_rumble(clip[0, : 4 * RATE])
        assert gain_db(voice, voices(voice, hiss(len(voice)))) > -1


@pytest.mark.parametrize("name", [None, "small"])
@pytest.mark.parametrize("weather", [calm, windy])
def test_a_copy_of_the_microphone_is_no_sensor(name, weather):
    model, acoustic = WindFuse.from_pretrained(name), weather(2.0)[0]
    assert snr_db(model(acoustic, 0 * acoustic), model(acoustic, -0.3 * acoustic)) > 30


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "small"])
@pytest.mark.parametrize("struck", [[0], [1], [0, 1]], ids=["microphone", "sensor", "both"])
def test_a_stream_is_back_to_normal_a_second_after_a_burst(name, struck):
    model, channels, clean = WindFuse.from_pretrained(name), windy(5.0), calm(5.0)[0, 3 * RATE :]
    burst = channels.clone()
    burst[struck, 2 * RATE - 160 : 2 * RATE] += 1000 * torch.randn(160)
    usual, after = (stream_through(model.stream(), x, RATE)[3 * RATE :] for x in (channels, burst))
    assert snr_db(clean, after) > snr_db(clean, usual) - 1


def crowd_scores(models, pairs, talkers):
    """Return the mean PESQ of the input and of each model, with all `talkers` together at 0 dB."""
    scores = []
    for pair in pairs:
        voices = [each.tile(4)[RATE:][: pair.shape[1]] for each in talkers]
        channels = pair + airborne(sum(each / each.std() for each in voices), pair, 0)
        outputs = [channels[0], *(model(*channels) for model in models)]
        scores.append([pesq(pair[0], each) for each in outputs])
    return np.mean(scores, 0)


def late_sensor_scores(model, pairs, delays):
    """Return the mean live PESQ in wind at -5 dB: with no sensor, then with each delay in ms."""
    scores = []
    for seed, pair in enumerate(pairs):
        acoustic, contact = add_wind(pair, None, -5, [seed])
        sensors = [0 * contact, *(contact.roll(delay * RATE // 1000) for delay in delays)]
        channels = torch.stack([acoustic.expand(len(sensors), -1), torch.stack(sensors)])
        outputs = stream_through(model.stream(), channels, 2 * RATE)
        scores.append([pesq(pair[0], each) for each in outputs])
    return np.mean(scores, 0)


def real_pairs():
    """Return eight earbud and in-ear recordings."""
    clips = load_clips(RECORDINGS / "pairs" / "device", [0, 1])[1::5][:8]
    return [remove_rumble(clip[:, : 4 * RATE]) for clip in clips]


def real_talkers():
    clips = load_clips(str(RECORDINGS / "speech" / "languages" / "common_voice_en_*"), [0])
    return [clip[0] for clip in clips[:8]]


@pytest.mark.slow
def test_a_synthetic_crowd_goes_at_least_half_as_well_as_with_keep_wearer(voices, wearer):
    talk = calm(16.0)[0, 4 * RATE :]
    talkers = [resample(talk, RATE, rate).roll(11 * rate) for rate in range(11_000, 19_000, 1000)]
    noisy, kept, removed = crowd_scores([voices, wearer], [calm()], talkers)
    assert kept > (noisy + removed) / 2


@pytest.mark.slow
@needs_recordings
def test_a_real_crowd_goes_about_as_well_as_with_keep_wearer(voices, wearer):
    noisy, kept, removed = crowd_scores([voices, wearer], real_pairs(), real_talkers())
    assert kept > max(noisy + 0.5, removed - 0.15)


@pytest.mark.slow
@needs_recordings
def test_a_live_sensor_helps_most_in_step_and_does_little_harm_when_late(voices):
    alone, in_step, *late = late_sensor_scores(voices, real_pairs(), [0, 5, 12, 20])
    assert in_step > max(alone, *late)
    assert min(late) > alone - 0.15


@pytest.mark.slow
@pytest.mark.parametrize("live", [False, True])
def test_a_wearer_who_goes_on_softly_stays(wearer, live):
    channels = torch.cat([calm(), calm() * 10 ** (-11 / 20)], dim=-1)
    speech = stream_through(wearer.stream(live=live), channels, 2 * RATE)
    assert gain_db(channels[0, 4 * RATE :], speech[4 * RATE :]) > -3


@pytest.mark.slow
def test_someone_who_speaks_before_the_wearer_is_removed_from_a_file(wearer):
    other = airborne(other_voice(), calm(6.0), 3) + torch.stack([hiss(6 * RATE)] * 2)
    speech = wearer(*torch.cat([other, calm()], dim=-1))
    assert gain_db(other[0], speech[: 6 * RATE]) < -20
    assert gain_db(calm()[0], speech[6 * RATE :]) > -1


@pytest.mark.slow
@pytest.mark.parametrize(("milliseconds", "gain"), [(-20, -0.1), (12, 0), (20, 0)])
def test_a_live_sensor_that_is_a_little_out_of_step_does_little_harm(voices, milliseconds, gain):
    (acoustic, contact), clean = windy(7.0, -5), calm(7.0)[0, 3 * RATE :]
    shifted, alone = (
        stream_through(voices.stream(), torch.stack([acoustic, each]), RATE)[3 * RATE :]
        for each in (contact.roll(milliseconds * RATE // 1000), 0 * contact)
    )
    assert pesq(clean, shifted) - pesq(clean, alone) > gain


@pytest.mark.slow
@pytest.mark.parametrize("weather", [calm, windy])
def test_a_second_microphone_as_the_sensor_is_no_worse_than_none(voices, weather):
    clean, acoustic = calm()[0], weather()[0]
    second = voice_beside(np.random.default_rng(1), clean) + (acoustic - clean).roll(RATE)
    speech = voices(acoustic, second)
    assert pesq(clean, speech) > pesq(clean, voices(acoustic, 0 * second)) - 0.1
    assert abs(gain_db(clean, speech)) < 1.5
