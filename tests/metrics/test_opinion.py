import importlib.util
import json
import sys
from pathlib import Path

import pytest

from support import calm, windy, write
from windfuse_torch.metrics import opinion
from windfuse_torch.metrics.scores import score
from windfuse_torch.storage import load_network
from windfuse_torch.training.network.validation import validate

SWEEP = "sweep", "method=mvdr", "data=a.wav", "output=run"
STAND_IN = """
import torch, torchaudio
class ConvTransformerSQAModel(torch.nn.Module):
    def __init__(self):
        super().__init__()
        print("weights loaded")
    def forward(self, sound):
        assert not self.training
        return sound.std(-1, keepdim=True)
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a package of the given source in the place of distillmos, beside a broken torchaudio."""
    write(tmp_path / "a.wav", calm(1))
    (tmp_path / "torchaudio.py").write_text("raise OSError('built for another torch')")
    for name in ("distillmos", "torchaudio"):
        monkeypatch.setitem(sys.modules, name, None)  # So that it is put back afterwards.
        del sys.modules[name]
    opinion._load_predictor.cache_clear()

    def put(source):
        (tmp_path / "distillmos.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    yield put
    opinion._load_predictor.cache_clear()


def first_row(job="run"):
    return json.loads(Path(job, "job.json").read_text())["rows"][0]


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("distillmos"), reason="needs the extra mos")
def test_the_real_predictor_prefers_calm_to_wind():
    metrics = {"mos": opinion.metrics_with_mos()["mos"]}
    good, bad = (
        score(calm()[0], each[0], metrics).values["mos"] for each in (calm(), windy(4, -10))
    )
    assert 1 <= bad < good - 0.5 < 4.5


@pytest.mark.slow
def test_a_sweep_logs_the_mos_unless_told_not_to(cli, install):
    install(STAND_IN)
    result = cli(*SWEEP, "-m", "mos=true,false")
    row = first_row("run/0")
    assert row["mos_before"] == pytest.approx(2**0.5 * float(calm(1)[0].std()), rel=0.1)
    assert row["mos_gain"] == row["mos_after"] - row["mos_before"] < 0
    assert "mos_gain" not in first_row("run/1")
    assert "MOS gain" in result.out
    assert result.out.count("(1 not measured)") == 2  # In the gains and in the scores.
    assert f"MOS {row['mos_after']:.2f}" in Path("run/report.html").read_text("utf-8")
    assert "weights loaded" not in result.out
    assert "torchaudio" not in sys.modules


def test_the_predictor_and_its_input_go_to_the_device(install):
    install(
        STAND_IN.replace(
            'print("weights loaded")', "self.gain = torch.nn.Parameter(torch.ones(1))"
        ).replace("sound.std(-1, keepdim=True)", "sound.is_meta + self.gain.is_meta")
    )
    for device, expected in (("cpu", 0), ("meta", 2)):
        assert score(*calm(1), opinion.metrics_with_mos(device)).values["mos"] == expected


@pytest.mark.slow
def test_without_the_extra_nothing_speaks_of_it(cli, install):
    sys.modules["distillmos"] = None
    result = cli(*SWEEP)
    assert (result.status, result.err) == (0, "")
    assert "MOS" not in result.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import xls_r_sqa_that_is_missing", "No module named 'xls_r_sqa_that_is_missing'"),
        ("def ConvTransformerSQAModel(): raise EOFError('cut\\noff')", "cut off"),
    ],
)
def test_a_broken_install_costs_one_line_and_no_other_score(source, cause, cli, install):
    install(source)
    result = cli(*SWEEP, "data=[a.wav,a.wav]")
    (line,) = (each for each in (result.out + result.err).splitlines() if "distillmos" in each)
    assert line.count(f"does not load ({cause})") == 1
    assert result.status == 0
    assert first_row()["mos_gain"] is None
    assert first_row()["sisdr_gain"] > 0


def test_validation_never_loads_the_predictor(install):
    install(STAND_IN)
    assert list(validate(load_network(None), [calm(1)], None)) == ["pesq", "stoi", "sisdr"]
    assert "distillmos" not in sys.modules
