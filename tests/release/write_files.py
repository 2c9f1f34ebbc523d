"""Write the files that pin a release. Run it once, with that release on the path.

PYTHONPATH=RELEASE python write_files.py FOLDER
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from safetensors.torch import save_file

import windfuse_torch
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.functional import stft
from windfuse_torch.nn import DictionaryFusion, SparseCoder
from windfuse_torch.simulation import simulate_contact, simulate_wind


def noisy_pair():
    time = torch.arange(8000) / 16_000
    vowel = sum((2 * torch.pi * 140 * k * time * (1 + 0.1 * time)).sin() / k for k in range(1, 25))
    vowel = 0.1 * vowel * ((time - 0.3).abs() < 0.12)
    wind = 0.05 * simulate_wind(len(time), seed=0)
    return torch.stack([vowel + wind, simulate_contact(vowel, seed=0, snr=25)])


def _replace_then_interrupt(source, target):
    Path(source).rename(target)
    raise KeyboardInterrupt


def write_layers(folder, noisy):
    """Store both layers, with a λ for each atom, and return their outputs as real pairs."""
    spectra = stft(noisy, keep_offset=False)
    lam = torch.linspace(0.03, 0.1, 24)
    fusion = DictionaryFusion.from_pretrained(folder / "model", lam=lam, eta=0.3, learn="speech")
    coder = SparseCoder(fusion.dictionaries["speech"], lam[:8], learn="dictionary")
    fusion.save(folder / "layer.safetensors")
    save_file(fusion.state_dict(), folder / "layer.state_dict")
    save_file(coder.state_dict(), folder / "coder.state_dict")
    outputs = {"layer": fusion(*spectra), "coder": coder(spectra[0])}
    return {name: torch.view_as_real(each).detach().contiguous() for name, each in outputs.items()}


def write_files(folder):
    with tempfile.TemporaryDirectory() as runs:
        main(["train", "-m", "atoms=8", "updates=3", "precision=float32", f"output={runs}/a"])
        tiny = "network.channels=4 network.hidden=8 network.backward=4 schedule.batch=2"
        brief = "schedule.seconds=1", "schedule.steps=20", "workers=0", f"output={runs}/b"
        main(["train-network", *tiny.split(), *brief])
        (folder / "model").mkdir(parents=True, exist_ok=True)
        for path in Path(runs).rglob("*.safetensors"):
            shutil.copy(path, folder / "model")
        with mock.patch("os.replace", side_effect=_replace_then_interrupt):
            tiniest = "network.channels=2 network.hidden=2 schedule.batch=1 schedule.seconds=1"
            brief = "schedule.steps=2", "checkpoint_every=1", "workers=0", f"output={runs}/c"
            main(["train-network", *tiniest.split(), *brief])
        shutil.copy(f"{runs}/c/network.checkpoint", folder)
        joint = "dict=joint atoms=8 noise_atoms=4 updates=1 minutes=0.05 schedule.steps=2"
        joint += " wide_atoms=2 schedule.pricing_rate=0.01"
        main(["train", *joint.split(), "schedule.batch=1", f"output={runs}/d"])
        shutil.copy(f"{runs}/d/joint.safetensors", folder)
        with mock.patch("os.replace", side_effect=_replace_then_interrupt):
            main(
                [
                    "train",
                    *joint.split(),
                    "schedule.batch=1",
                    "checkpoint_every=1",
                    f"output={runs}/f",
                ]
            )
        shutil.copy(f"{runs}/f/joint.checkpoint", folder)
        main(["train-combiner", "transfer_steps=1", "steps=1", "batch=1", f"output={runs}/g"])
        shutil.copy(f"{runs}/g/combiner.safetensors", folder)
        sweep = "method=mvdr seconds=1 examples=0 mos=false asr=null"
        main(["sweep", *sweep.split(), f"output={runs}/e"])
        (folder / "sweep").mkdir()
        job = Path(f"{runs}/e/job.json").read_text().replace(f"{runs}/e", "run")
        job = job.replace(f"{Path(windfuse_torch.__file__).parents[1]}/", "")
        (folder / "sweep" / "job.json").write_text(job)
    main(["export", "--model", str(folder / "model"), "--format", "c", "-o", str(folder / "c")])
    (folder / "c" / "windfuse.h").rename(folder / "windfuse.h")
    shutil.rmtree(folder / "c")
    noisy = noisy_pair()
    signals, shapes = {"noisy": noisy}, {}
    for method in ("learned", "fusion", "acoustic", "contact"):
        model = WindFuse.from_pretrained(folder / "model", method, precision="float32")
        signals[method] = model(*noisy)
        if method in ("learned", "fusion"):
            save_file(model.state_dict(), folder / f"{method}.state_dict")
            shipped = WindFuse.from_pretrained(method=method).state_dict()
            shapes |= {key: list(value.shape) for key, value in shipped.items()}
    stream = WindFuse.from_pretrained(folder / "model").stream()
    signals["streamed"] = torch.cat([stream.process(*noisy), stream.flush()])
    signals["wearer"] = WindFuse.from_pretrained(folder / "model", keep="wearer")(*noisy)
    joint = WindFuse.from_pretrained(folder / "joint.safetensors", precision="float32")
    signals["joint"] = joint(*noisy)
    save_file(joint.state_dict(), folder / "joint.state_dict")
    for name in (None, "small", "tuned"):
        model = WindFuse.from_pretrained(name, precision="float32")
        signals[f"shipped {name or 'default'}"] = model(*noisy)
    signals |= write_layers(folder, noisy)
    signals["saved layer"] = WindFuse.from_pretrained(
        folder / "layer.safetensors", precision="float32"
    )(*noisy)
    save_file(signals, folder / "signals.safetensors")
    lines = ",\n".join(f" {json.dumps(key)}: {shape}" for key, shape in shapes.items())
    (folder / "shipped_shapes.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    print(f"Writing with {Path(windfuse_torch.__file__).parent}")
    write_files(Path(sys.argv[1]))
