import runpy
import subprocess
import sys

import onnx
import onnxruntime
import pytest
import torch

from support import ROOT, calm, pesq, read, snr_db, stream_through, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.export.onnx import export_onnx
from windfuse_torch.functional import stft
from windfuse_torch.learned.filter import KEEP, as_pairs
from windfuse_torch.native.tracing import flat_state


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("onnx") / "step.onnx"
    assert main(["export", "-o", str(path)]) == 0
    return path


@pytest.mark.parametrize("keep", KEEP)
@torch.no_grad()
def test_onnxruntime_matches_torch_through_silence(keep, untrained, tmp_path):
    export_onnx(untrained, tmp_path / "step.onnx", keep=keep)
    session = onnxruntime.InferenceSession(tmp_path / "step.onnx")
    wearer = torch.tensor([float(keep == "wearer")])
    channels = torch.cat([torch.zeros(2, 2000), windy(2), torch.zeros(2, 2000)], dim=-1)
    state = untrained.initial_state(1)
    theirs, expected, found = flat_state(state).numpy(), [], []
    for frame in as_pairs(stft(channels).permute(2, 0, 1)):
        speech, state = untrained(frame[None, None], state, wearer)
        result, theirs = session.run(None, {"spectra": frame.numpy(), "state": theirs})
        expected.append(speech[0, 0])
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


def test_the_graph_is_valid_and_keeps_its_interface(exported):
    model = onnx.load(exported)
    onnx.checker.check_model(model, full_check=True)
    assert [each.name for each in model.graph.input] == ["spectra", "state"]
    assert [each.name for each in model.graph.output] == ["speech", "next_state"]
    assert "Constant" not in {node.op_type for node in model.graph.node}


def test_int8_is_small_and_sounds_the_same(exported, cli, tmp_path):
    assert cli("export", "--int8", "-o", "int8.onnx").err == ""
    assert (tmp_path / "int8.onnx").stat().st_size < 0.35 * exported.stat().st_size
    enhance = runpy.run_path(ROOT / "scripts" / "run_onnx.py")["enhance"]
    full, small = (
        pesq(calm()[0], torch.from_numpy(enhance(str(path), windy().numpy())))
        for path in (exported, tmp_path / "int8.onnx")
    )
    assert small > full - 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--int8", "--format", "c"], "--int8 is for"), (["-o", "a.so"], "--format ladspa")],
)
def test_flags_that_do_not_fit_are_refused(arguments, cause, cli):
    cli("export", *arguments).assert_refused(cause)


def test_the_file_holds_no_local_path_and_is_not_replaced(exported, cli):
    assert str(ROOT).encode() not in exported.read_bytes()
    cli("export", "-o", exported).assert_refused("exists already")
