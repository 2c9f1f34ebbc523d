import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, windy
from windfuse_torch.functional import stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.learned.gates import in_step, initial_timing, primed_timing, without_copy


def spectra_with(contact):
    return as_pairs(stft(torch.stack([windy()[0], contact])[None]).permute(0, 3, 1, 2))


@given(st.integers(45, 170), st.sampled_from([-1, 1]), st.floats(-60, 40))
def test_a_shifted_sensor_is_dropped_at_any_level(milliseconds, sign, decibels):
    contact = windy()[1].roll(sign * milliseconds * RATE // 1000) * 10 ** (decibels / 20)
    spectra = spectra_with(contact)
    assert not in_step(spectra, primed_timing(spectra))[0].any()
    assert not in_step(spectra, initial_timing(spectra, 1))[0][:, 100:].any()


@pytest.mark.parametrize("sensor", ["proper", "a little late", "hiss", "silent"])
def test_other_sensors_are_left_as_they_are(sensor):
    proper = windy()[1]
    others = {"a little late": proper.roll(200), "hiss": torch.randn_like(proper)}
    spectra = spectra_with((others | {"proper": proper, "silent": 0 * proper})[sensor])
    for state in (primed_timing(spectra), initial_timing(spectra, 1)):
        assert (in_step(spectra, state)[0] == 1).all()


@given(st.integers(-8, 8), st.sampled_from([-1, 1]), st.floats(-60, 40))
def test_a_copy_is_no_sensor_at_any_gain_polarity_or_small_delay(delay, sign, decibels):
    spectra = spectra_with(sign * 10 ** (decibels / 20) * windy()[0].roll(delay))
    cleared, own, _ = without_copy(spectra, initial_timing(spectra, 1))
    assert own.mean() < 0.1
    assert torch.equal(cleared[:, :, 0], spectra[:, :, 0])
    assert torch.equal(cleared[:, :, 1], own * spectra[:, :, 1])


@pytest.mark.parametrize("sensor", range(4))
def test_a_sensor_is_never_taken_for_a_copy(sensor):
    spectra = as_pairs(stft(calm(4.0, sensor)[None]).permute(0, 3, 1, 2))
    assert (without_copy(spectra, initial_timing(spectra, 1))[1] == 1).all()
