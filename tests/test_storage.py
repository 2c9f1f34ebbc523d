import json
import os
import sys
import zlib

import pytest
import torch
from safetensors.torch import save_file

from support import shrunk, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.storage import ASSETS, read_tensors

# Format version 1, spelt out: files like this must open in every later release.
VERSION_1 = {
    "format_version": 1,
    "stft": {"sample_rate": 16000, "frame": 512, "hop": 256, "window": "sqrt_hann"},
    "levels": {"acoustic": 0.3, "contact": 0.18},
    "training": {},
}


def stored(path, tensors=None, **changes):
    tensors = {"wind": torch.ones(257, 5, 2)} if tensors is None else tensors
    save_file(tensors, path, {"windfuse": json.dumps(VERSION_1 | changes)})
    return path


def test_version_1_opens_and_shipped_dictionaries_fill_in(tmp_path):
    model = WindFuse.from_pretrained(stored(tmp_path / "wind.safetensors"))
    assert model.method == "wiener"
    assert torch.equal(model.dictionaries.wind, torch.ones(257, 5, 2))
    assert model.dictionaries.speech.shape == (257, 1000, 2)


@pytest.mark.parametrize("method", ["fusion", "learned"])
def test_a_saved_model_comes_back_whole(method, tmp_path):
    model, path = shrunk(method), tmp_path / "mine.safetensors"
    next(model.parameters()).mul_(0.9)
    model.save(path)
    assert torch.equal(WindFuse.from_pretrained(path, method)(*windy(1)), model(*windy(1)))
    with pytest.raises(WindFuseError, match="exists already"):
        model.save(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 5}, "format version 5.*upgrade"),
        ({"format_version": None}, "not a windfuse model"),
        ({"stft": VERSION_1["stft"] | {"hop": 128}}, "STFT settings clash: its hop is 128"),
        ({"levels": {"acoustic": 0}}, "damaged"),
        ({"tensors": {"wind": torch.ones(129, 5, 2)}}, r"\(129, 5, 2\)"),
        ({"tensors": {"wind": torch.full((257, 5, 2), torch.nan)}}, "not finite"),
        ({"tensors": {"other": torch.ones(1)}}, "neither"),
        ({"network": {"channels": 10**9}}, "do not fit"),
    ],
)
def test_bad_files_are_refused_by_name(changes, message, tmp_path):
    with pytest.raises(WindFuseError, match=f"odd.safetensors.*{message}"):
        WindFuse.from_pretrained(stored(tmp_path / "odd.safetensors", **changes))


@pytest.mark.parametrize("kept", [0, 7, 100, -1])
def test_a_cut_off_file_is_refused(kept, tmp_path):
    path = stored(tmp_path / "cut.safetensors")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(WindFuseError, match="cut.safetensors: damaged"):
        WindFuse.from_pretrained(path)


def test_two_files_with_one_dictionary_are_refused(tmp_path):
    for name in ("a", "b"):
        stored(tmp_path / f"{name}.safetensors")
    with pytest.raises(WindFuseError, match="both hold wind"):
        WindFuse.from_pretrained(tmp_path)


def test_an_unused_model_gives_a_warning(tmp_path):
    with pytest.warns(WindFuseWarning, match="learned uses nothing"):
        WindFuse.from_pretrained(stored(tmp_path / "wind.safetensors"), "learned")


@pytest.mark.slow
def test_shipped_files_are_small_and_say_how_they_were_made():
    paths = list(ASSETS.rglob("*.safetensors"))
    packed = sum(len(zlib.compress(path.read_bytes(), 1)) for path in paths)
    assert 0 < packed < 27e6  # The wheel stays under 30 MB.
    assert all(read_tensors(path)[1]["training"] for path in paths)
    with_local_path = [path for path in paths if '"/' in json.dumps(read_tensors(path)[1])]
    assert not with_local_path
    assert sum(path.stat().st_size for path in ASSETS.rglob("*.flac")) < 1.5e6


def test_a_shipped_name_yields_to_a_file_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert WindFuse.from_pretrained("small").method == "learned"
    WindFuse.from_pretrained(method="contact").save("small")
    assert WindFuse.from_pretrained("small").method == "wiener"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_file_whose_name_is_not_utf_8_is_written_and_read(tmp_path):
    path, model = tmp_path / os.fsdecode(b"caf\xe9.safetensors"), shrunk("fusion", 5)
    model.save(path)
    for source in (path, tmp_path):
        loaded = WindFuse.from_pretrained(source, "fusion")
        assert torch.equal(loaded.dictionaries.wind, model.dictionaries.wind)


def test_an_unknown_name_is_refused_with_the_shipped_ones():
    with pytest.raises(WindFuseError, match="^wind-only: no such .* background, small, tuned$"):
        WindFuse.from_pretrained("wind-only")
