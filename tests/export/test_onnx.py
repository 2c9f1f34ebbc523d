import subprocess
import sys

import onnxruntime
import pytest
import torch

from support import ROOT, read, snr_db, stream_through, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.export.onnx import FlatStep
from windfuse_torch.functional import stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.storage import load_network


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("onnx") / "step.onnx"
    assert main(["export", "-o", str(path)]) == 0
    return path


@torch.no_grad()
def test_onnxruntime_matches_torch_through_silence(exported):
    session, step = onnxruntime.InferenceSession(exported), FlatStep(load_network(None))
    channels = torch.cat([torch.zeros(2, 2000), windy(2), torch.zeros(2, 2000)], dim=-1)
    state = torch.zeros(sum(step.sizes))
    theirs, expected, found = state.numpy(), [], []
    for frame in as_pairs(stft(channels).permute(2, 0, 1)):
        speech, state = step(frame, state)
        result, theirs = session.run(None, {"spectra": frame.numpy(), "state": theirs})
        expected.append(speech)
        found.append(torch.from_numpy(result))
    assert snr_db(torch.stack(expected), torch.stack(found)) > 70


def test_the_example_needs_no_torch_and_matches_the_stream(exported, tmp_path):
    source, target = write(tmp_path / "in.wav", windy(2)), tmp_path / "out.wav"
    code = "import runpy, sys; sys.modules['torch'] = None; sys.argv.pop(0); "
    code += "runpy.run_path(sys.argv[0], run_name='__main__')"
    script = ROOT / "scripts" / "run_onnx.py"
    subprocess.run([sys.executable, "-c", code, script, exported, source, target], check=True)
    expected = stream_through(WindFuse.from_pretrained().stream(), windy(2), 4000)
    assert snr_db(expected, read(target)) > 40


def test_the_file_holds_no_local_path_and_is_not_replaced(exported, cli):
    assert str(ROOT).encode() not in exported.read_bytes()
    cli("export", "-o", exported).assert_refused("exists already")
