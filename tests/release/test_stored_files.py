"""What release 0.1.0 wrote opens whole. The files are never written again."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support import snr_db, stream_through
from windfuse_torch import WindFuse

FILES = Path(__file__).parent / "0.1.0"
SIGNALS = load_file(FILES / "signals.safetensors")


def stored(method):
    return WindFuse.from_pretrained(FILES / "model", method, precision="float32")


@pytest.mark.parametrize("method", ["learned", "fusion", "acoustic", "contact"])
def test_a_model_file_gives_the_output_stored_with_it(method):
    assert snr_db(SIGNALS[method], stored(method)(*SIGNALS["noisy"])) > 60


@pytest.mark.parametrize("chunk", [256, 8000])
def test_a_network_file_streams_the_output_stored_with_it(chunk):
    speech = stream_through(stored("learned").stream(), SIGNALS["noisy"], chunk)
    assert snr_db(SIGNALS["streamed"], speech) > 60


@pytest.mark.parametrize("method", ["learned", "fusion"])
def test_a_state_dict_restores_its_model(method):
    model = stored(method)
    for weight in model.parameters():
        weight.fill_(0.01)
    model.load_state_dict(load_file(FILES / f"{method}.state_dict"))
    assert snr_db(SIGNALS[method], model(*SIGNALS["noisy"])) > 60


@pytest.mark.parametrize(("method", "prefix"), [("learned", "learned."), ("fusion", "dict")])
def test_a_state_dict_of_the_shipped_size_loads_into_the_shipped_model(method, prefix):
    shapes = json.loads((FILES / "shipped_shapes.json").read_text())
    state = {key: torch.randn(shape) for key, shape in shapes.items() if key.startswith(prefix)}
    model = WindFuse.from_pretrained(method=method)
    model.load_state_dict(state)
    for key, value in state.items():
        loaded = model.state_dict()[key]  # A layer that has grown is filled up with zeros.
        assert torch.equal(loaded[loaded != 0], value[value != 0])


@pytest.mark.parametrize("name", ["speech", "wind", "contact_noise"])
def test_a_training_is_recognised_by_its_settings(name, cli, tmp_path):
    shutil.copytree(FILES / "model", tmp_path / "run")
    result = cli("train", f"dict={name}", "atoms=8", "updates=3", "precision=float32", "output=run")
    assert "finished already" in result.out


def test_an_interrupted_network_training_goes_on(cli, tmp_path):
    (tmp_path / "run").mkdir()
    shutil.copy(FILES / "network.checkpoint", tmp_path / "run")
    own = "network.channels=2 network.hidden=2 schedule.steps=2 schedule.batch=1 schedule.seconds=1"
    former_defaults = "pair_share=0.1 loss.lost_speech=1.0 loss.envelope=0.5"
    result = cli("train-network", *own.split(), *former_defaults.split(), "workers=0", "output=run")
    assert "Starting at step 1" in result.out
    assert WindFuse.from_pretrained("run").method == "learned"


def test_a_sweep_is_reported(cli, tmp_path):
    shutil.copytree(FILES / "sweep", tmp_path / "run")
    assert cli("report", "run").status == 0
    with open("run/results.csv", encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert (row["method"], row["snr"]) == ("mvdr", "0")
