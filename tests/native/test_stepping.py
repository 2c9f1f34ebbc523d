import copy
import shutil
from typing import NamedTuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import stream_through, windy
from windfuse_torch import WindFuse
from windfuse_torch.methods import METHODS
from windfuse_torch.native.stepping import Stepper


class Sums(NamedTuple):
    total: torch.Tensor
    nested: tuple[torch.Tensor]


def accumulate(first, second, state):
    outputs = []
    for one, other in zip(first.unbind(1), second.unbind(1), strict=True):
        outputs.append((state.total * other - state.nested[0])[:, 1:])
        state = Sums(0.5 * state.total + one, (other,))
    return torch.stack(outputs, 1), state


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@given(st.lists(st.integers(1, 12), max_size=6))
def test_any_step_keeps_its_state_between_c_and_torch(sizes):
    inputs = torch.randn(1, sum(sizes) + 1, 5), torch.randn(1, sum(sizes) + 1, 1)
    start = Sums(torch.ones(1, 5), (torch.ones(1, 1),))
    step = Stepper(accumulate, start)
    parts = list(map(step, *(each.split([*sizes, 1], 1) for each in inputs)))
    assert step.flat is not None
    torch.testing.assert_close(torch.cat(parts, 1), accumulate(*inputs, start)[0])


@pytest.mark.parametrize(
    ("method", "live"), [*((each, True) for each in METHODS), ("wiener", False)]
)
def test_a_copy_of_a_running_stream_goes_its_own_way(method, live):
    model = WindFuse.from_pretrained("small" if method == "learned" else "tuned", method)
    stream, (first, second) = model.stream(live=live), windy(1)[:, 8000:12_096].chunk(2, dim=-1)
    for chunk in first.split(256, dim=-1):
        stream.process(*chunk)
    twin = copy.deepcopy(stream)
    expected = stream_through(stream, second, 256)
    del stream, model
    assert torch.equal(stream_through(twin, second, 256), expected)
