"""Which combiner stands before the method."""

import pytest
import torch

from support import ROOT, read, snr_db, windy, write
from windfuse_torch import WindFuse, WindFuseError, storage

OWN = ROOT / "tests/release/0.3.0/combiner.safetensors"
CLIP = windy(1)[:, 4000:12_000]
OTHERS = windy(1, snr=5)[:1, 4002:12_002]


def enhanced(model):
    return model(*CLIP, others=OTHERS)


def test_a_users_combiner_is_used_with_any_method():
    assert WindFuse.from_pretrained(OWN).method == "learned"
    own, shipped = (WindFuse.from_pretrained(path, "mvdr") for path in (OWN, None))
    assert snr_db(enhanced(shipped), enhanced(own)) < 30
    assert torch.equal(own(*CLIP), shipped(*CLIP))
    live = [each.stream().process(*CLIP, others=OTHERS) for each in (shipped, own)]
    assert snr_db(*live) < 50


def test_the_command_line_uses_it(cli, tmp_path):
    channels = 0.1 * torch.cat([CLIP[:1], OTHERS, CLIP[1:]])
    source = write(tmp_path / "a.wav", channels, subtype="FLOAT")
    layout = "--acoustic-channel", "0,1", "--contact-channel", "2", "--no-align"
    result = cli("enhance", source, *layout, "--model", "small", "--model", OWN, "-o", "b.wav")
    assert result.status == 0, result.err
    assert snr_db(0.1 * enhanced(WindFuse.from_pretrained(["small", OWN])), read("b.wav")) > 40


@pytest.mark.parametrize("path", [None, OWN], ids=["shipped", "own"])
def test_it_is_read_once(path, monkeypatch):
    reads, read_tensors = [], storage.read_tensors
    monkeypatch.setattr(
        storage, "read_tensors", lambda path: reads.append(path) or read_tensors(path)
    )
    model = WindFuse.from_pretrained(path, "mvdr")
    with torch.inference_mode():
        enhanced(model)
    model.stream().process(*CLIP, others=OTHERS)
    others = OTHERS.clone().requires_grad_()
    model(*CLIP, others=others).square().sum().backward()
    assert others.grad.any()
    assert [each.name for each in reads] == ["combiner.safetensors"]


@pytest.mark.slow
def test_it_stays_with_the_model_in_a_file_and_a_state_dict(tmp_path):
    model = WindFuse.from_pretrained(["small", OWN])
    model.save(tmp_path / "mine.safetensors")
    restored = WindFuse.from_pretrained("small")
    plain = restored.state_dict()
    restored.load_state_dict(model.state_dict())
    assert torch.equal(enhanced(WindFuse.from_pretrained(tmp_path)), enhanced(model))
    assert torch.equal(enhanced(restored), enhanced(model))
    restored.load_state_dict(plain)  # One with no combiner leaves the model's own.
    assert torch.equal(enhanced(restored), enhanced(model))
    assert snr_db(enhanced(model), enhanced(model.double())) > 60


def test_training_the_model_leaves_it_alone():
    model = WindFuse.from_pretrained(["small", OWN], trainable=True)
    assert not any(weight.requires_grad for weight in model.combiner.parameters())


def test_a_damaged_one_is_refused(tmp_path):
    tensors, header = storage.read_tensors(OWN)
    storage.write_tensors(tmp_path / "odd.safetensors", tensors | {"prior": torch.ones(3)}, header)
    with pytest.raises(WindFuseError, match="odd.safetensors: damaged: the combiner"):
        WindFuse.from_pretrained(tmp_path)
