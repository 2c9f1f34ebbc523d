"""Tables of what the command line adds to the network: alignment, and adaptation."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import soundfile
import torch
from torch import Tensor

from windfuse_torch.benchmark.quality.material import DEVICE, Material, enhance, hiss, mean_cell
from windfuse_torch.data.loading import load_clip
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.metrics.scores import LABELS
from windfuse_torch.reporting.tables import Table

EARBUD = f"{DEVICE}/earbud_*"
EARBUD_TEST = "pairs/test/earbud_*"
ADAPTATION_STEPS = 100
_SCORED = slice(-60 * SAMPLE_RATE, None)
_DRIFTING_RATE = round(SAMPLE_RATE * (1 + 500e-6))
_DROPPED = round(0.08 * SAMPLE_RATE)
_HEAD_START = 55 * SAMPLE_RATE


def two_recorders(material: Material) -> Table:
    """PESQ over the last minute of one long recording in wind at -5 dB."""
    clean = torch.cat(material.pairs(EARBUD), dim=-1)
    ((acoustic, contact),) = material.in_wind([clean])
    drifting = resample(contact, SAMPLE_RATE, _DRIFTING_RATE)
    middle = len(contact) // 2
    faulty = torch.cat([hiss(_HEAD_START), drifting[:middle], drifting[middle + _DROPPED :]])

    def cell(sensor: Tensor, *flags: str) -> str:
        with TemporaryDirectory() as folder:
            air, bone, output = (Path(folder, f"{name}.wav") for name in ("air", "bone", "output"))
            soundfile.write(air, acoustic.numpy(), SAMPLE_RATE, "FLOAT")
            soundfile.write(bone, sensor.numpy(), SAMPLE_RATE, "FLOAT")
            _run(material, "enhance", air, "--contact", bone, "-o", output, *flags)
            return mean_cell("pesq", [clean[0, _SCORED]], [load_clip(output, [0])[0, _SCORED]])

    faults = {
        "Drifts by 500 ppm": drifting,
        "Also starts 55 s early, and drops 80 ms": faulty,
    }
    return [
        ["The contact recorder", "`--no-align`", "Aligned"],
        ["Is in step", "", cell(contact)],
        *([name, cell(sensor, "--no-align"), cell(sensor)] for name, sensor in faults.items()),
    ]


def adaptation(material: Material) -> Table:
    """Scores in wind at -5 dB on other utterances of the speakers, before and after adapting."""
    pairs = material.pairs(EARBUD_TEST)
    cleans, mixtures = [pair[0] for pair in pairs], material.in_wind(pairs)
    metrics = ["pesq", "stoi", "mos", "sisdr"]

    def cells(weights: Material) -> list[str]:
        model = weights.default_model()
        outputs = [enhance(model, mixture) for mixture in mixtures]
        return [mean_cell(metric, cleans, outputs) for metric in metrics]

    table = [["Network", *(LABELS[metric] for metric in metrics)], ["Before", *cells(material)]]
    with TemporaryDirectory() as folder:
        output = str(Path(folder, "adapted.safetensors"))
        _run(
            material, "adapt", *material.files(EARBUD), "-o", output, f"--steps={ADAPTATION_STEPS}"
        )
        return [*table, ["After", *cells(replace(material, default=output))]]


def _run(material: Material, command: str, *arguments: str | Path) -> None:
    """Run a `windfuse` command on the CPU, with the network that is scored."""
    model = [f"--model={material.default}"] if material.default else []
    line = [sys.executable, "-m", "windfuse_torch", command, *arguments, *model, "--device=cpu"]
    result = subprocess.run(line, capture_output=True, text=True, errors="replace")
    if result.returncode:
        reason = result.stderr.strip().rpartition("\n")[2] or f"status {result.returncode}"
        raise WindFuseError(f"windfuse {command} failed: {reason}")
