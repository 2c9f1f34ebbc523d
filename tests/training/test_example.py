"""The manual's examples of a user's own networks, as a user would run them."""

import re
import runpy
import sys

import pytest

from runs import log
from support import ROOT, calm, windy, write


@pytest.mark.slow
def test_it_trains_a_network_that_the_sweep_finds_better_than_no_filter(cli, tmp_path):
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    script, commands = re.search(r"```python\n(.*?)```\s+```sh\n(.*?)```", page, re.DOTALL).groups()
    (_, name), (_, *sweep) = (line.split() for line in commands.splitlines())
    (tmp_path / name).write_text(script)
    runpy.run_path(name, run_name="__main__")
    try:
        assert cli(*sweep, "mos=false", "output=run").status == 0
    finally:
        sys.modules.pop("my_net", None)
    rows = [row for row in log("run/results.csv") if row["method"] == "my_net:enhance"]
    assert rows
    assert sum(float(row["sisdr_gain"]) for row in rows) / len(rows) > 1.5


@pytest.mark.slow
def test_the_recipe_trains_a_choice_of_lambda_and_eta_for_the_sweep(cli, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "layers.md").read_text(encoding="utf-8")
    pattern = r"```python\n(# chooser.*?)```\s+```sh\n(.*?)```"
    script, commands = re.search(pattern, page, re.DOTALL).groups()
    (_, name, _, *folders), (_, *sweep) = (line.split() for line in commands.splitlines())
    wind = (windy(2) - calm(2))[:1]
    sounds = {"speech": calm(2)[:1], "wind": wind, "pairs": calm(2)}
    for folder in (*folders, "other_pairs", "other_wind"):
        write(tmp_path / folder / "a.wav", sounds[folder.split("_")[1]])
    (tmp_path / name).write_text(script)
    monkeypatch.setattr(sys, "argv", [name, "8", *folders])
    runpy.run_path(name, run_name="__main__")
    try:
        assert cli(*sweep, "mos=false", "output=run").status == 0
    finally:
        sys.modules.pop("chooser", None)
    chosen, fixed = (float(row["sisdr_gain"]) for row in log("run/results.csv"))
    assert chosen != fixed
    assert chosen > 1
