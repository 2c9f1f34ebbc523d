import torch
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.dsp.running import running_peak


@given(frames=st.integers(1, 40), fall=st.floats(0, 2))
def test_the_running_peak_is_its_recursion(frames, fall):
    values, peak = torch.randn(2, frames, 3), torch.randn(2, 1, 3)
    found = running_peak(values, peak, fall)
    for value, result in zip(values.split(1, 1), found.split(1, 1), strict=True):
        peak = torch.maximum(peak - fall, value)
        torch.testing.assert_close(result, peak, atol=1e-4, rtol=0)
