import io
import re
import sys

import pytest

from support import RECORDINGS, ROOT, needs_recordings, read, snr_db
from windfuse_torch.cli.main import COMMANDS

LONG_PAGES = "layers.md", "python.md", "streaming.md"


@pytest.mark.slow
def test_the_demo_shows_a_gain(cli, tmp_path):
    result = cli("demo")
    assert float(re.search(r"PESQ.* (\S+)\n", result.out)[1]) > 0.6
    assert float(re.search(r"STOI.* (\S+)\n", result.out)[1]) > 0.1
    assert snr_db(read("windfuse_demo/clean.wav"), read("windfuse_demo/enhanced.wav")) > 8
    assert (tmp_path / "windfuse_demo" / "spectrogram.png").stat().st_size > 10_000
    cli("demo", "-o", "windfuse_demo").assert_refused("exists already")


@pytest.mark.slow
def test_the_demo_runs_without_the_metrics(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pesq", None)
    result = cli("demo")
    assert result.status == 0
    assert '".[eval]"' in result.out


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, cli):
    assert command in cli().out
    result = cli(command, "--help")
    assert result.status == 0
    assert len(result.out.splitlines()) > 5


@pytest.mark.slow
def test_the_benchmark_runs(cli):
    result = cli("benchmark", "--quick")
    assert result.status == 0
    for phrase in ("PyLops FISTA", "times printed", "GFLOP/s", "99th percentile", "peak MB"):
        assert phrase in result.out


@pytest.mark.parametrize(
    "page",
    [
        # The examples of these run for some seconds.
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG_PAGES))
        for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
    ],
)
def test_the_docs_examples_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, namespace)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            words = [re.sub(r"[^\w -]", "", each.lower()) for each in headings]  # As on GitHub.
            assert anchor in [each.replace(" ", "-") for each in words]


@pytest.mark.slow
@needs_recordings
def test_real_recordings_keep_the_order_of_the_methods(cli):
    pairs, wind = (
        RECORDINGS / "pairs" / "device" / "*_s[3p]*[34].flac",
        RECORDINGS / "wind" / "train",
    )
    methods = "method=learned,wiener,fusion,acoustic"
    result = cli(
        "sweep", "-m", methods, f"data={pairs}", f"noise={wind}/phone*", "snr=-5", "mos=false"
    )
    gains = [float(gain) for gain in re.findall(r"^\w+ +\d+ +(\S+) ±", result.out, re.MULTILINE)]
    assert gains == sorted(gains, reverse=True)
    assert len(gains) == 4
    assert gains[0] > 1.0


@pytest.mark.slow
def test_a_name_that_a_terminal_cannot_show_is_escaped(cli, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert cli("export", "--model", "small", "--format", "c", "-o", "風").status == 0
    assert terminal.buffer.getvalue().strip() == rb"Wrote \u98a8"
