"""The manual's example of a user's own network, as a user would run it."""

import re
import runpy
import sys

import pytest

from runs import log
from support import ROOT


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
