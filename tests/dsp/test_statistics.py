import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import complex_noise
from windfuse_torch.dsp.spectral import power
from windfuse_torch.dsp.statistics import BlockStatistics, RecursiveStatistics

LEVELS = torch.tensor([0.6, 0.42], dtype=torch.float64)


def frames(count):
    """Return spectra whose levels wander, with a stretch of digital silence."""
    swell = (torch.arange(count) / torch.tensor([9.0, 23.0])[:, None, None]).sin().mul(2).exp()
    heard = (torch.arange(count) < 40) | (torch.arange(count) > 50)
    return complex_noise(2, 2, 257, count, dtype=torch.complex128) * swell * heard


def statistics(statistics, spectra):
    powers = power(statistics.admit(spectra, LEVELS))
    kinds = statistics.total, statistics.smooth_time, statistics.window, statistics.minimum
    return torch.stack([powers, *(kind(kind.__name__, powers) for kind in kinds)])


@pytest.mark.slow
@given(st.lists(st.just(1) | st.integers(1, 130), min_size=1, max_size=6))
def test_the_past_is_the_same_however_cut(sizes):
    spectra, past = frames(sum(sizes)), RecursiveStatistics()
    parts = [statistics(past, part) for part in spectra.split(sizes, -1)]
    torch.testing.assert_close(torch.cat(parts, -1), statistics(RecursiveStatistics(), spectra))


def test_the_past_knows_nothing_of_the_future():
    spectra = frames(200)
    early = statistics(RecursiveStatistics(), spectra[..., :150])
    torch.testing.assert_close(statistics(RecursiveStatistics(), spectra)[..., :150], early)


@pytest.mark.parametrize("frame", [0, 45, 100, 199])
def test_a_block_finds_the_least_of_the_frames_that_are_present(frame):
    statistics = BlockStatistics()
    powers = power(statistics.admit(frames(200), LEVELS))
    near = [t for t in range(200) if abs(t - frame) <= 64 and not 40 <= t <= 50]
    assert torch.equal(statistics.minimum("", powers)[..., frame], powers[..., near].amin(-1))


def test_a_long_block_is_smoothed_as_by_one_triangle():
    statistics = BlockStatistics()
    powers = power(statistics.admit(frames(600), LEVELS))
    steps = torch.arange(600, dtype=torch.float64)
    triangle = (129 - (steps[:, None] - steps).abs()).relu()
    torch.testing.assert_close(statistics.window("", powers, order=2), powers @ triangle**2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BlockStatistics, RecursiveStatistics])
@pytest.mark.parametrize("frame", [128, 320, 1024])
def test_durations_and_bandwidths_do_not_depend_on_the_frame(kind, frame):
    def extents(frame):
        """Return the seconds over which each statistic spreads one frame, and a bin's hertz."""
        hop, bins = frame // 2, frame // 2 + 1
        count = 6 * 16_000 // hop
        statistics = kind()
        statistics.admit(torch.ones(1, 2, bins, count, dtype=torch.complex128), LEVELS)
        impulse = torch.zeros(1, 2, bins, count, dtype=torch.float64)
        impulse[:, :, bins // 2, count // 2] = 1
        spread = (
            statistics.smooth_time("smooth", impulse, 0.5),
            statistics.window("window", impulse),
            2 - statistics.minimum("minimum", 2 - impulse),
        )
        rows = [each[0, 0, bins // 2] for each in spread]
        band = statistics.smooth_frequency(impulse, 1000)[0, 0, :, count // 2]
        seconds = [row.sum() / row.max() * hop / 16_000 for row in rows]
        return torch.stack([*seconds, band.sum() / band.max() * 16_000 / frame])

    torch.testing.assert_close(extents(frame), extents(512), rtol=0.05, atol=0)


def test_a_live_window_lets_go_within_two_seconds():
    usual = frames(200)
    loud = usual * torch.where(torch.arange(200) < 70, 1e4, 1.0)
    ends = [RecursiveStatistics().admit(each, LEVELS)[..., 190:] for each in (usual, loud)]
    torch.testing.assert_close(*ends)
