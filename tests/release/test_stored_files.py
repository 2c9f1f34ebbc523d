"""What each release wrote opens whole. The files are never written again."""

import copy
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support import calm, snr_db, stream_through, windy
from sweeping import job, table
from windfuse_torch import WindFuse
from windfuse_torch.functional import stft
from windfuse_torch.migrations import sweep_job
from windfuse_torch.nn import DictionaryFusion, SparseCoder

RELEASES = "0.1.0", "0.2.0", "0.3.0", "0.4.0"
_, FORMAT_2, FORMAT_3, FORMAT_4 = (Path(__file__).parent / release for release in RELEASES)
REWEIGHTED = "wide_atoms=2 schedule.pricing_rate=0.01"


@pytest.fixture(params=RELEASES)
def files(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def signals(files):
    return load_file(files / "signals.safetensors")


def stored(files, method):
    return WindFuse.from_pretrained(files / "model", method, precision="float32")


@pytest.mark.parametrize("method", ["learned", "fusion", "acoustic", "contact"])
def test_a_model_file_gives_the_output_stored_with_it(method, files, signals):
    assert snr_db(signals[method], stored(files, method)(*signals["noisy"])) > 60


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [256, 8000])
def test_a_network_file_streams_the_output_stored_with_it(chunk, files, signals):
    speech = stream_through(stored(files, "learned").stream(), signals["noisy"], chunk)
    assert snr_db(signals["streamed"], speech) > 60


@pytest.mark.parametrize("method", ["learned", "fusion"])
def test_a_state_dict_restores_its_model(method, files, signals):
    model = stored(files, method)
    for weight in model.parameters():
        weight.fill_(0.01)
    model.load_state_dict(load_file(files / f"{method}.state_dict"))
    assert snr_db(signals[method], model(*signals["noisy"])) > 60


@pytest.mark.parametrize(("method", "prefix"), [("learned", "learned."), ("fusion", "dict")])
def test_a_state_dict_of_the_shipped_size_loads_into_the_shipped_model(method, prefix, files):
    shapes = json.loads((files / "shipped_shapes.json").read_text())
    state = {key: torch.randn(shape) for key, shape in shapes.items() if key.startswith(prefix)}
    model = WindFuse.from_pretrained(method=method)
    model.load_state_dict(state)
    for key, value in state.items():
        loaded = model.state_dict()[key]  # A layer that has grown is filled up with zeros.
        assert torch.equal(loaded[loaded != 0], value[value != 0])


@pytest.mark.parametrize("name", ["speech", "wind", "contact_noise"])
def test_a_training_is_recognised_by_its_settings(name, files, cli, tmp_path):
    shutil.copytree(files / "model", tmp_path / "run")
    result = cli("train", f"dict={name}", "atoms=8", "updates=3", "precision=float32", "output=run")
    assert "finished already" in result.out


@pytest.mark.slow
def test_an_interrupted_network_training_goes_on(files, cli, tmp_path):
    (tmp_path / "run").mkdir()
    shutil.copy(files / "network.checkpoint", tmp_path / "run")
    own = "network.channels=2 network.hidden=2 schedule.steps=2 schedule.batch=1 schedule.seconds=1"
    former_defaults = {"0.1.0": "pair_share=0.1 loss.lost_speech=1.0 loss.envelope=0.5"}
    own += f" {former_defaults.get(files.name, '')}"
    result = cli("train-network", *own.split(), "workers=0", "output=run")
    assert "Starting at step 1" in result.out
    assert WindFuse.from_pretrained("run").method == "learned"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "own"), [(FORMAT_2, ""), (FORMAT_3, REWEIGHTED), (FORMAT_4, REWEIGHTED)]
)
def test_a_joint_training_is_recognised_and_goes_on(release, own, cli, tmp_path):
    own += (
        " dict=joint atoms=8 noise_atoms=4 updates=1 minutes=0.05 schedule.steps=2 schedule.batch=1"
    )
    for name, said in (("safetensors", "finished already"), ("checkpoint", "Starting at step 1")):
        (tmp_path / name).mkdir()
        shutil.copy(release / f"joint.{name}", tmp_path / name)
        assert said in cli("train", *own.split(), f"output={name}").out
        assert WindFuse.from_pretrained(name).method == "wiener"


@pytest.mark.slow
def test_a_state_dict_with_one_lambda_loads_into_tuned():
    earlier, model = map(WindFuse.from_pretrained, (FORMAT_2 / "joint.safetensors", "tuned"))
    own, speech = copy.deepcopy(model.state_dict()), model(*windy(2))
    model.load_state_dict(earlier.state_dict())
    torch.testing.assert_close(model.state_dict(), earlier.state_dict())
    ours, theirs = (snr_db(calm(2)[0], each(*windy(2))) for each in (model, earlier))
    assert ours > theirs - 1
    model.load_state_dict(own)
    assert torch.equal(model(*windy(2)), speech)


@pytest.mark.parametrize(
    ("name", "path", "options"),
    [
        ("wearer", FORMAT_2 / "model", {"keep": "wearer"}),
        ("joint", FORMAT_2 / "joint.safetensors", {"precision": "float32"}),
    ],
)
def test_the_models_of_format_2_give_the_output_stored_with_them(name, path, options):
    signals = load_file(FORMAT_2 / "signals.safetensors")
    assert snr_db(signals[name], WindFuse.from_pretrained(path, **options)(*signals["noisy"])) > 60


@pytest.mark.parametrize(
    ("name", "path", "options"),
    [
        ("wearer", FORMAT_3 / "model", {"keep": "wearer"}),
        ("joint", FORMAT_3 / "joint.safetensors", {"precision": "float32"}),
        ("shipped tuned", "tuned", {"precision": "float32"}),
    ],
)
def test_the_models_of_format_3_give_the_output_stored_with_them(name, path, options):
    signals = load_file(FORMAT_3 / "signals.safetensors")
    assert snr_db(signals[name], WindFuse.from_pretrained(path, **options)(*signals["noisy"])) > 60


@pytest.mark.parametrize(
    ("name", "path", "options"),
    [
        ("wearer", FORMAT_4 / "model", {"keep": "wearer"}),
        ("joint", FORMAT_4 / "joint.safetensors", {"precision": "float32"}),
        ("saved layer", FORMAT_4 / "layer.safetensors", {"precision": "float32"}),
        ("shipped tuned", "tuned", {"precision": "float32"}),
    ],
)
def test_the_models_of_format_4_give_the_output_stored_with_them(name, path, options):
    signals = load_file(FORMAT_4 / "signals.safetensors")
    assert snr_db(signals[name], WindFuse.from_pretrained(path, **options)(*signals["noisy"])) > 60


@pytest.mark.parametrize("release", [FORMAT_3, FORMAT_4])
def test_a_state_dict_with_a_lambda_for_each_atom_restores_its_model(release):
    signals = load_file(release / "signals.safetensors")
    model = WindFuse.from_pretrained(release / "joint.safetensors", precision="float32")
    for value in model.state_dict().values():
        value.fill_(0.01)
    model.load_state_dict(load_file(release / "joint.state_dict"))
    assert snr_db(signals["joint"], model(*signals["noisy"])) > 60


@pytest.mark.parametrize("name", ["layer", "coder"])
def test_a_layers_state_dict_restores_it(name):
    signals = load_file(FORMAT_4 / "signals.safetensors")
    spectra = stft(signals["noisy"], keep_offset=False)
    atoms = torch.randn(3, 257, 8, dtype=torch.complex64)
    layer, inputs = {
        "layer": (DictionaryFusion(*atoms, lam=torch.ones(24)), spectra),
        "coder": (SparseCoder(atoms[0], torch.ones(8)), spectra[:1]),
    }[name]
    layer.load_state_dict(load_file(FORMAT_4 / f"{name}.state_dict"))
    assert snr_db(torch.view_as_complex(signals[name]), layer(*inputs)) > 60


def test_a_sweep_keeps_its_scores_and_says_how_it_was_mixed(files, cli, tmp_path):
    shutil.copytree(files / "sweep", tmp_path / "run")
    cli("report", "run")
    row, kept = table()[-1], job()["rows"][-1]
    assert len(table()) == len(job()["rows"])
    scores = [key for key in kept if key.endswith(("_before", "_after", "_gain"))]
    assert [float(row[key]) for key in scores] == [kept[key] for key in scores]
    assert (row["method"], row["snr"], row["lambda"]) == ("mvdr", "0", "")
    assert row["mixtures"] == ("name" if files == FORMAT_4 else "position")
    assert row["pesq_mode"] == "wb"


def test_an_output_that_a_stored_sweep_could_not_score_gets_the_floor(files):
    content = json.loads((files / "sweep" / "job.json").read_text())
    content["rows"][0] |= {"stoi_after": None, "stoi_gain": None}
    row, *_ = sweep_job(content, {"pesq": 1.0, "stoi": 0.0})["rows"]
    assert (row["stoi_after"], row["stoi_gain"]) == (0, -row["stoi_before"])
    assert row["floored"] == "stoi"
