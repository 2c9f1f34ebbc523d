import pytest
import torch

from corpora import COLUMNS, write_shard
from runs import log
from support import calm, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.storage import load_network

pytestmark = pytest.mark.slow
TINY_NETWORK = "network.channels=4", "network.hidden=8", "schedule.batch=2", "schedule.seconds=1"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "atom=5"], "did you mean 'atoms'"),
        (["train", "dict=speach"], "speach"),
        (["train", "lambda=-1"], "lambda"),
        (["train", "data=."], "no audio files"),
        (["train-network", "schedule.steps=0"], "steps"),
        (["train-network", "noise=."], "no audio files"),
        (["train", "frame=100"], "frame must be"),
        (["train", "dict=contact_noise", "contact=."], "contact needs"),
        (["train-network", "wind_contact=."], "wind_contact needs wind"),
        (["train-network", "noise_channels=[1,1]"], "noise_channels must"),
        (["train-combiner", "loss.snr=-1"], "loss.snr must be"),
        (["train-roles", "validation=."], "no audio files"),
        (["train-network", "teacher=nobody"], "nobody: no such model"),
    ],
)
def test_bad_settings_stop_before_any_work(arguments, cause, cli, tmp_path):
    cli(*arguments).assert_refused(cause)
    assert not list(tmp_path.iterdir())


def test_a_worker_gives_the_same_training(cli):
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=2"
    for workers in "01":
        assert cli(*arguments, f"workers={workers}", f"output={workers}").status == 0
    own, shared = (WindFuse.from_pretrained(name).state_dict() for name in "01")
    torch.testing.assert_close(shared, own, atol=2e-4, rtol=0)


def test_the_result_keeps_its_share_of_the_starting_weights(cli):
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=1", "workers=0", "init=small"
    cli(*arguments, "output=trained")
    cli(*arguments, "init_share=0.25", "output=mixed")
    start, trained, mixed = (
        WindFuse.from_pretrained(name).learned.network.position
        for name in ("small", "trained", "mixed")
    )
    assert not torch.allclose(mixed, trained)
    torch.testing.assert_close(mixed, 0.25 * start + 0.75 * trained)


def test_network_training_learns(cli, tmp_path):
    write(tmp_path / "held.wav", calm())
    cli(
        "train-network",
        *TINY_NETWORK,
        *("schedule.steps=60", "schedule.learning_rate=0.02"),
        *("validation=held.wav", "validate_every=60", "workers=0", "output=run"),
    )
    assert float(log("run/network_log.csv")[-1]["sisdr"]) > 2  # Untouched input has 0 dB.


def test_excluded_files_are_not_read(cli, tmp_path):
    write(tmp_path / "noise" / "bus.wav", windy(1))
    (tmp_path / "noise" / "tram_1.wav").write_text("not sound")
    arguments = "train-network", *TINY_NETWORK, "schedule.steps=1", "workers=0", "noise=noise"
    assert cli(*arguments, "exclude=[tram_*]", "output=run").status == 0
    cli(*arguments, "exclude=[*.wav]", "output=none").assert_refused("exclude leaves no file")


@pytest.mark.parametrize("layout", ["folders", "parquet"])
def test_every_layout_of_a_corpus_gives_the_same_training(layout, cli, tmp_path):
    wind = windy(1) - calm(1)
    keys = {"channels": [], "folders": [], "parquet": [f"columns={COLUMNS}"]}
    for key, sound in {"pairs": calm(2), "wind": wind, "noise": wind.flip(-1)}.items():
        keys["channels"].append(f"{key}={write(tmp_path / f'{key}.wav', sound, subtype='FLOAT')}")
        for sensor, channel in zip(("air", "bone"), sound, strict=True):
            write(tmp_path / key / sensor / "a.wav", channel[None], subtype="FLOAT")
        partner = "contact" if key == "pairs" else f"{key}_contact"
        keys["folders"] += [f"{key}={key}/air", f"{partner}={key}/bone"]
        if layout == "parquet":
            keys["parquet"].append(f"{key}={write_shard(tmp_path / f'{key}.parquet', [sound])}")
    arguments = "train-network", *TINY_NETWORK, "schedule.batch=6", "schedule.steps=1", "workers=0"
    runs = {name: keys[name] for name in ("channels", layout)}
    runs["no_sensor"] = [*keys["channels"], "noise_channels=[0]"]
    losses = {}
    for name, sources in runs.items():
        result = cli(*arguments, "pair_share=1", *sources, f"output={name}")
        assert (result.status, result.err) == (0, "")
        losses[name] = log(f"{name}/network_log.csv")[0]["loss"]
    assert losses[layout] == losses["channels"] != losses["no_sensor"]


def test_a_network_for_the_background_says_so_and_is_validated(cli, tmp_path):
    write(tmp_path / "held.wav", calm(1))
    arguments = *TINY_NETWORK, "schedule.steps=1", "workers=0", "validation=held.wav"
    assert cli("train-network", *arguments, "keep=background", "output=run").status == 0
    assert load_network("run").network.keeps == ("background",)
    assert log("run/network_log.csv")[0]["sisdr"]
