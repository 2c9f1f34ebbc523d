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
from windfuse_torch.export.onnx import quantise
from windfuse_torch.functional import stft
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.native.tracing import flat_state
from windfuse_torch.storage import load_network

pytestmark = pytest.mark.slow  # torch takes many seconds for each export.


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """One export serves all, since torch takes seconds for it."""
    path = tmp_path_factory.mktemp("onnx") / "step.onnx"
    assert main(["export", "--keep", "wearer", "-o", str(path)]) == 0
    return path


@torch.no_grad()
def test_onnxruntime_matches_torch_through_silence(exported):
    session, network = onnxruntime.InferenceSession(exported), load_network(None)
    channels = torch.cat([torch.zeros(2, 2000), windy(2), torch.zeros(2, 2000)], dim=-1)
    state = network.initial_state(1)
    theirs, expected, found = flat_state(state).numpy(), [], []
    for frame in as_pairs(stft(channels).permute(2, 0, 1)):
        speech, state = network(frame[None, None], state, 1.0)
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
    expected = stream_through(WindFuse.from_pretrained(keep="wearer").stream(), windy(2), 4000)
    assert snr_db(expected, read(target)) > 40


def test_the_graph_is_valid_and_keeps_its_interface(exported):
    model = onnx.load(exported)
    onnx.checker.check_model(model, full_check=True)
    assert [each.name for each in model.graph.input] == ["spectra", "state"]
    assert [each.name for each in model.graph.output] == ["speech", "next_state"]


def test_int8_is_small_and_sounds_the_same(exported, tmp_path):
    quantise(onnx.load(exported), tmp_path / "int8.onnx")
    tables = map(onnx.numpy_helper.to_array, onnx.load(tmp_path / "int8.onnx").graph.initializer)
    # Without VNNI, two products of a weight and an input up to 255 are added in 16 bits.
    assert max(abs(each.astype(int)).max() for each in tables if each.dtype == "int8") == 64
    assert (tmp_path / "int8.onnx").stat().st_size < 0.36 * exported.stat().st_size
    enhance = runpy.run_path(ROOT / "scripts" / "run_onnx.py")["enhance"]
    full, small = (
        pesq(calm()[0], torch.from_numpy(enhance(str(path), windy().numpy())))
        for path in (exported, tmp_path / "int8.onnx")
    )
    assert small > full - 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--int8", "--format", "web"], "--int8 is for"),
        (["--prefix", "a"], "--format c"),
        (["--target", "macos"], "--format ladspa"),
        (["-o", "a.so"], "--format ladspa"),
    ],
)
def test_flags_that_do_not_fit_are_refused(arguments, cause, cli):
    cli("export", *arguments).assert_refused(cause)


def test_the_background_is_kept_and_a_combiner_is_warned_of(cli):
    combiner = ROOT / "tests/release/0.3.0/combiner.safetensors"
    done = cli("export", "--keep", "background", "--model", combiner)
    assert done.status == 0
    assert "leaves out these parts of --model: combiner" in done.err
    metadata = {each.key: each.value for each in onnx.load("windfuse.onnx").metadata_props}
    assert metadata["keep"] == "background"
    enhance = runpy.run_path(ROOT / "scripts" / "run_onnx.py")["enhance"]
    found = torch.from_numpy(enhance("windfuse.onnx", windy(2).numpy()))
    stream = WindFuse.from_pretrained(keep="background").stream()
    assert snr_db(stream_through(stream, windy(2), 4000), found) > 40


def test_the_file_holds_no_local_path_and_is_not_replaced(exported, cli):
    assert str(ROOT).encode() not in exported.read_bytes()
    cli("export", "-o", exported).assert_refused("exists already")
