"""Small sweeps' inputs, and readers of what they write."""

import csv
import json
from dataclasses import fields
from pathlib import Path

import yaml

from support import ROOT, calm, write
from windfuse_torch.evaluation.sweep.settings import SweepSettings

DEFAULTS = yaml.safe_load((ROOT / "conf" / "sweep.yaml").read_text("utf-8"))


def settings_with(**changes):
    defaults = {field.name: DEFAULTS.get(field.name) for field in fields(SweepSettings)}
    return SweepSettings(**defaults | changes)


def pair(number):
    """Return one of four clean (2, time) pairs of a second each, which every metric can score."""
    return calm(17.0)[:, 4000 + 16_000 * number :][:, :16_000]


def write_pairs(names="abc", folder="pairs"):
    for name in names:
        write(Path(folder, f"{name}.wav"), pair("abcd".index(name)), subtype="FLOAT")


def table(path="run/results.csv"):
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def job(folder="run"):
    return json.loads(Path(folder, "job.json").read_text())
