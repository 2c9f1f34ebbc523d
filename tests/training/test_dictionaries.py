"""Algorithm 1 from the command line."""

import tarfile

import pytest
import torch

from corpora import COLUMNS, write_shard
from runs import interrupt_after, log
from support import calm, read, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.storage import read_parts

# Matplotlib copies a tensor in a way that NumPy deprecates.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:__array__ implementation")]
TINY = "atoms=4", "updates=1"
SMALL = "atoms=24", "updates=4"


def tone(hertz, seconds=1):
    return 0.5 * (torch.arange(seconds * 16_000) * 2 * torch.pi * hertz / 16_000).sin()


def peak(folder, name):
    """Return the frequency at which a trained dictionary has most of its power."""
    (path,) = folder.rglob(f"{name}.safetensors")
    atoms = read_parts(path).dictionaries[name]
    return int(atoms.square().sum((1, 2)).argmax()) * 8000 / (len(atoms) - 1)


def test_each_dictionary_takes_its_own_data_in_one_command(cli, tmp_path):
    sources = {"speech": 500, "wind": 1000, "contact_noise": 1500}
    for name, hertz in sources.items():
        write(tmp_path / f"{name}.wav", tone(hertz)[None])
    result = cli("train", "-m", *TINY, *(f"{name}={name}.wav" for name in sources), "output=run")
    assert (result.status, result.err) == (0, "")
    assert {name: peak(tmp_path, name) for name in sources} == sources


def test_one_source_for_several_dictionaries_gets_one_warning(cli, tmp_path):
    write(tmp_path / "a.wav", windy(1))
    result = cli("train", "-m", *TINY, "data=a.wav", "output=run")
    assert result.status == 0
    assert result.err.count("speech, wind, contact_noise all learn from data=a.wav") == 1


@pytest.mark.parametrize("layout", ["channels", "folders", "parquet"])
def test_pairs_give_the_sensors_pauses_in_every_layout(layout, cli, tmp_path):
    speech = tone(500, 2) * (torch.arange(32_000) < 16_000)
    pair = torch.stack([speech + 0.01 * tone(3000, 2), speech + 0.01 * tone(1500, 2)])
    write(tmp_path / "both.wav", pair)
    write(tmp_path / "air" / "a.wav", pair[:1])
    write(tmp_path / "bone" / "a.wav", pair[1:])
    keys = {"channels": ["pairs=both.wav"], "folders": ["pairs=air", "contact=bone"]}.get(layout)
    if keys is None:
        keys = [f"pairs={write_shard(tmp_path / 'a.parquet', [pair])}", f"columns={COLUMNS}"]
    result = cli("train", "dict=contact_noise", *TINY, *keys, "output=run")
    assert (result.status, result.err) == (0, "")
    assert peak(tmp_path, "contact_noise") == 1500


def test_the_speech_dictionary_enhances_with_its_lambda(cli):
    assert cli("train", *TINY, "lambda=0.5", "output=run").status == 0
    own, named, other = (
        WindFuse.from_pretrained("run", "fusion", steps=1, rtf_updates=1, lam=lam)(*windy(1))
        for lam in (None, 0.5, 257**-0.5)
    )
    assert torch.equal(own, named)
    assert not torch.equal(own, other)


@pytest.mark.parametrize("frame", [128, 320, 1024])
def test_the_frame_length_is_stored_with_the_atoms(frame, cli, tmp_path):
    write(tmp_path / "a.wav", tone(1000)[None])
    assert (
        cli("train", *TINY, "dict=wind", f"frame={frame}", "data=a.wav", "output=run").status == 0
    )
    atoms = read_parts(tmp_path / "run" / "wind.safetensors").dictionaries["wind"]
    assert atoms.shape == (frame // 2 + 1, 4, 2)
    assert peak(tmp_path, "wind") == 1000
    assert atoms.flatten(1).any(1).nonzero().max() == frame // 8  # The bandwidth is 2 kHz.


def test_all_three_train_and_go_straight_into_enhance(cli, tmp_path):
    result = cli("train", "-m", *SMALL, "output=run")
    assert result.status == 0
    assert "only a demo" in result.out
    costs = [float(row["cost"]) for row in log("run/0_speech/speech_log.csv")]
    assert len(costs) == 4
    assert costs[-1] < costs[0]
    assert len(list(tmp_path.glob("run/*/*.png"))) == 6
    model = WindFuse.from_pretrained("run")
    assert [each.shape for each in model.parameters()] == [(257, 24, 2)] * 3
    source = write(tmp_path / "a.wav", windy(1), subtype="FLOAT")
    assert cli("enhance", source, "--model", "run", "-o", "b.wav").status == 0
    torch.testing.assert_close(read("b.wav"), model(*windy(1)), atol=2e-3, rtol=0)


@pytest.mark.parametrize("form", ["mes données (1)", "mes*/*.flac", "list.txt", "['x.wav']"])
def test_data_takes_every_form_a_channel_and_a_cap(form, cli, tmp_path):
    tone = 0.5 * (torch.arange(64_000) * 2 * torch.pi / 16).sin()
    audio = torch.stack([windy()[0], tone])
    write(tmp_path / "mes données (1)" / "a.flac", audio, 44_100)
    (tmp_path / "list.txt").write_text(write(tmp_path / "x.wav", audio).name)
    result = cli("train", *SMALL, f"data={form}", "channel=1", "minutes=0.02", "output=run")
    assert "76 frames" in result.out
    assert WindFuse.from_pretrained("run").dictionaries.speech.square().sum((1, 2)).argmax() == 32


def test_dictionary_training_resumes(cli, monkeypatch):
    cli("train", *SMALL, "output=whole")
    calls = interrupt_after(monkeypatch, 2)
    assert cli("train", *SMALL, "output=run").status == 130
    cli("train", *SMALL, "seed=5", "output=run").assert_refused("seed=0, not 5")
    assert "Resuming after update 2" in cli("train", *SMALL, "output=run").out
    assert len(calls) == 4
    resumed, whole = (float(log(f"{name}/speech_log.csv")[3]["cost"]) for name in ("run", "whole"))
    assert resumed == pytest.approx(whole, rel=0.03)
    assert "finished already" in cli("train", *SMALL, "output=run").out


def test_libritts_is_fetched_through_torchaudio(cli, tmp_path, monkeypatch):
    corpus = pytest.importorskip("torchaudio.datasets.libritts", exc_type=(ImportError, OSError))
    write(tmp_path / "source" / "dev-clean" / "1" / "2" / "1_2_0_0.wav", calm(1)[:1], 24_000)
    asked = []

    def download(url, archive, **_):
        asked.append(url)
        with tarfile.open(archive, "w:gz") as file:
            file.add(tmp_path / "source", "LibriTTS")

    monkeypatch.setattr(corpus, "download_url_to_file", download)
    assert "64 frames" in cli("train", *SMALL, "data=libritts", "output=run").out
    assert [url.rsplit("/")[-1] for url in asked] == ["dev-clean.tar.gz"]
