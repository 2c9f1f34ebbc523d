"""`WindFuse` as a graph: exported, compiled and traced."""

import io
import os

import pytest
import torch

from support import shrunk, snr_db, windy
from windfuse_torch import WindFuse

FIRST, SECOND = windy(1)[:, 6000:7024], windy(1)[:, 9000:10_024]
tracing = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tensor attributes")  # Of torch's own GRU.
def test_learned_exports_at_a_fixed_length(device):
    model, other = WindFuse.from_pretrained().to(device).eval(), SECOND.to(device)
    program = torch.export.export(model, tuple(each.to(device, copy=True) for each in FIRST))
    assert snr_db(model(*other), program.module()(*other)) > 80


@pytest.mark.skipif(not os.environ.get("WINDFUSE_TEST_COMPILE"), reason="compiles for minutes")
def test_the_default_compiler_matches_eager(device):
    model = WindFuse.from_pretrained().to(device)
    compiled = torch.compile(model)
    for channels in (FIRST.to(device), SECOND.to(device)):
        assert snr_db(model(*channels), compiled(*channels)) > 60


@pytest.mark.slow
@tracing
@pytest.mark.parametrize("method", ["learned", "fusion"])
def test_a_trace_serves_its_own_shape_and_refuses_others(method, device):
    model = shrunk(method, 24, steps=2, rtf_updates=1, precision="float32").to(device)
    file, other = io.BytesIO(), SECOND.to(device)
    torch.jit.save(torch.jit.trace(model, tuple(FIRST.to(device)), check_trace=False), file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    with torch.jit.optimized_execution(False):
        assert snr_db(model(*other), traced(*other)) > 70
        for channels in (other[:, :700], other.tile(2), other[:, None]):
            with pytest.raises(torch.jit.Error, match=r"shape \[1024\].*windfuse export"):
                traced(*channels)
