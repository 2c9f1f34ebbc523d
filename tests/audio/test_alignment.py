"""A contact channel that starts apart, drifts or jumps is brought into step; others are left."""

import re
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from support import RATE, RECORDINGS, calm, needs_recordings, pesq, read, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.audio.alignment.measuring import find_alignment
from windfuse_torch.audio.alignment.shifting import Alignment, Span
from windfuse_torch.data.loading import load_clip
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.evaluation.mixtures.mixing import add_wind, load_noise, load_utterances

SECONDS = 40


@cache
def speech():
    """Return a clean pair that never repeats itself."""
    once = calm(16.0)
    takes = [resample(once, RATE, rate) for rate in (16_000, 15_000, 17_000)]
    return torch.cat(takes, -1)[:, : SECONDS * RATE]


@cache
def pair():
    return add_wind(speech(), None, -5, [1])


def recorded(channel, start=0, ppm=0, jumps=()):
    """Return what a second recorder holds, and the true time of each of its samples.

    It runs `start` seconds before the first, and at each jump (time, seconds) loses that much.
    """
    times = np.arange(len(channel) + round(start * RATE)) / RATE
    times = (times - start) / (1 + ppm * 1e-6)
    for time, lost in jumps:
        times = np.where(times >= time, times + lost, times)
    fine = resample(channel, RATE, 4 * RATE).numpy()
    samples = np.interp(times * 4 * RATE, np.arange(len(fine)), fine, 0, 0)
    return torch.from_numpy(samples).float(), times


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"ppm": 500},
        {"ppm": -500, "start": 60},
        {"jumps": [(21, 0.08)]},
        {"jumps": [(12, -0.03), (26, 2.5)], "ppm": 300, "start": -3.2},
    ],
    ids=str,
)
def test_the_lag_is_followed_throughout(fault):
    contact, times = recorded(pair()[1], **fault)
    found = find_alignment(pair()[0].split(50_000), contact.split(70_000))
    errors = []
    for index in range(0, len(times), RATE // 10):
        if 0 <= (time := times[index]) < SECONDS:
            span = [each for each in found.spans if each.start <= time][-1]
            errors.append(abs(time + span.lag(time) - index / RATE))
    assert np.median(errors) < 0.0015
    assert np.quantile(errors, 0.97) < 0.004  # A short stretch can be a pitch period off.
    assert len(found.spans) == 1 + len(fault.get("jumps", ()))
    assert 1e6 * found.drift == pytest.approx(fault.get("ppm", 0), abs=40)


def test_a_contact_recorder_that_starts_a_minute_late():
    found = find_alignment([pad(pair()[0, : 10 * RATE], (60 * RATE, 0))], [pair()[1, : 10 * RATE]])
    assert found.spans[0].lag(65) == pytest.approx(-60, abs=0.002)


def test_a_weaker_sound_that_both_hear_at_other_times_does_not_mislead():
    acoustic, contact = speech()[:, : 20 * RATE] / speech().std(-1, keepdim=True)
    noise = torch.randn(20 * RATE)
    late = pad(contact + 0.1 * noise.roll(9 * RATE), (5 * RATE, 0))
    found = find_alignment([acoustic + noise], [late])
    assert [span.lag(10) for span in found.spans] == [pytest.approx(5, abs=0.003)]


@pytest.mark.slow
def test_two_recorders_score_as_one(cli, tmp_path):
    contact, _ = recorded(pair()[1], start=7, ppm=500, jumps=[(15, 0.08)])
    write(tmp_path / "air" / "a.flac", pair()[:1] / 2)
    write(tmp_path / "bone" / "a.wav", contact[None], 22_050, subtype="FLOAT")
    result = cli("enhance", "air", "--contact", "bone", "-o", "out")
    pattern = r"was (\S+) s late, drifted later by (\S+) ppm, jumped (\S+) ms earlier at (\S+) s"
    said = [float(each) for each in re.search(pattern, result.err).groups()]
    assert np.isclose(said, [7, 500, 80, 15], atol=[0.003, 40, 2, 1]).all()
    aligned, in_step = 2 * read("out/a.flac"), WindFuse.from_pretrained()(*pair())
    assert len(aligned) == SECONDS * RATE
    clean, aligned, in_step = (each[-10 * RATE :] for each in (speech()[0], aligned, in_step))
    assert pesq(clean, aligned) > pesq(clean, in_step) - 0.1


@given(st.floats(-0.1, 0.1), st.floats(-5e-4, 5e-4), st.integers(500, 20_000))
def test_shifting_is_exact_for_any_blocks(lag, drift, block):
    def tone(times):
        return torch.sin(2 * torch.pi * 3000 * times).float()

    times = torch.arange(2 * RATE, dtype=torch.float64) / RATE
    drift = drift if abs(drift) > 1e-9 else 1e-9  # A steady lag is rounded to a sample.
    alignment = Alignment([Span(0, np.array([0, 2]), np.array([lag, lag + 2 * drift]))])
    blocks = alignment.shifted(tone(times).split(block), RATE)
    shifted, inside = torch.cat([next(blocks), next(blocks)]), slice(2000, 30_000)
    assert snr_db(tone(times + lag + drift * times)[inside], shifted[inside]) > 55


def test_training_and_sweeps_get_aligned_pairs(tmp_path):
    acoustic, contact = calm(8.0)
    source = write(tmp_path / "a.wav", torch.stack([acoustic, contact.roll(3200)]), subtype="FLOAT")
    with pytest.warns(WindFuseWarning, match=r"a.wav: the contact channel was (199|20\d)\.\d ms"):
        (utterance,) = load_utterances(source)
    assert find_alignment(utterance.pair[:1], utterance.pair[1:]).in_step
    assert not find_alignment(*load_noise(source)[:, None]).in_step  # Noise is taken as it is.


@pytest.mark.parametrize("sensor", ["proper", "dead", "silent", "drowned", "humming"])
def test_a_pair_in_step_is_not_touched(sensor, tmp_path):
    acoustic, contact = windy(8.0, -10)
    hum = 0.1 * torch.sin(2 * torch.pi * 150 * torch.arange(len(contact)) / RATE)
    channels = {
        "proper": (acoustic, contact),
        "dead": (acoustic, 1e-4 * torch.randn_like(contact)),
        "silent": (acoustic, 0 * contact),
        "drowned": (acoustic, contact + 10 * contact.std() * torch.randn_like(contact)),
        "humming": (acoustic + hum, hum.roll(100) + 1e-3 * torch.randn_like(contact)),
    }[sensor]
    source = write(tmp_path / "a.wav", torch.stack(channels), subtype="FLOAT")
    assert torch.equal(load_clip(source, [0, 1]), load_clip(source, [0, 1], align=False))


@pytest.mark.slow
@needs_recordings
def test_real_pairs_in_step_are_not_touched():
    for path in sorted((RECORDINGS / "pairs" / "train").iterdir()):
        assert torch.equal(load_clip(path, [0, 1]), load_clip(path, [0, 1], align=False))
