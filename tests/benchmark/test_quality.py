"""The command that measures the tables of docs/results.md, on synthetic recordings."""

import re
import runpy
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, ROOT, calm, write
from windfuse_torch.benchmark.quality import commands, material, words
from windfuse_torch.benchmark.quality.catalogue import TABLES
from windfuse_torch.benchmark.quality.material import LEVEL, Material
from windfuse_torch.benchmark.quality.sudden import sharpest_burst, sharpest_onset
from windfuse_torch.benchmark.quality.treble import FULLBAND, treble_snr
from windfuse_torch.errors import WindFuseError
from windfuse_torch.metrics.words import Heard
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.storage import Parts, save_parts

PAGE = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A recording for each pattern, under a name that a glob would misread."""
    root = tmp_path_factory.mktemp("quality") / "takes [1]"
    gust = torch.cat([calm(5.4)[0], 0.1 * simulate_wind(3 * RATE, seed=1)])
    special = {
        "speech_in_wind/iphone1.wav": gust[None],
        "wind/test/a.wav": simulate_wind(5 * RATE, seed=2)[None],
        "outdoors/wind/a.wav": simulate_wind(5 * RATE, seed=3)[None],
        "pairs/device/earbud_a.wav": calm(17.0),
    }
    for name, audio in special.items():
        write(root / name, audio, subtype="FLOAT")
    write(root / FULLBAND.replace("*", "a.wav"), calm(2.0)[:1], 32_000)
    for pattern in {each for table in TABLES.values() for each in table.recordings}:
        if not any(root.glob(pattern)):
            name = re.sub(r"[*?]", "a", pattern) + ".wav" if "*" in pattern else f"{pattern}/a.wav"
            write(root / name, calm(2.0))
    write(root / "everyday/words/b.wav", calm(3.0))
    write(root / words.MANDARIN.replace("*", "b.wav"), calm(3.0))
    (root / "everyday/words/transcripts.tsv").write_text("a\tone two\nb\tone two three four\n")
    return root


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["measure_quality.py", *map(str, arguments)])
        runpy.run_path(ROOT / "scripts" / "measure_quality.py", run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(cell):
    return [float(each) for each in re.findall(r"[-+]?\d+\.?\d*", cell)]


def rows(markdown):
    return [line[2:-2].split(" | ") for line in markdown.splitlines() if line.startswith("| ")]


def assert_fits_the_page(name, table):
    """The page has a table with this head and these rows, after the command's name."""
    section = PAGE.partition(f"`--only {name}`")[2]
    printed = rows(section[section.index("\n| ") :].partition("\n\n")[0])
    assert printed[0] == table[0]
    assert name == "real-wind" or [row[0] for row in printed[2:]] == [row[0] for row in table[1:]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["real-gust", "sudden-voices", "background", "voices", "treble"])
def test_a_system_that_halves_everything_shows_as_6_db(name, folder, monkeypatch):
    for module in ("material", "real_wind", "background", "voices", "treble"):
        monkeypatch.setattr(
            f"windfuse_torch.benchmark.quality.{module}.enhance",
            lambda model, pair, *_, **__: pair[..., 0, :] / 2,
        )
    table = TABLES[name].measure(Material(folder))
    assert_fits_the_page(name, table)
    # In a mixture, the other parts add to a sound's gain, and noise adds to the error.
    kept = [row for row in table[1:] if ", in " not in row[0] and not re.match(r"\d+ dB", row[0])]
    found = {each for row in kept for cell in row[1:] for each in numbers(cell)}
    assert found == ({6.0} if name in ("real-gust", "treble") else {-6.0})


@pytest.mark.slow
def test_a_sensor_in_step_scores_best(folder):
    table = TABLES["sensor"].measure(Material(folder))
    assert_fits_the_page("sensor", table)
    noisy, alone, in_step, far_off = table[1][1], table[1][3], table[2][3], table[7][3]
    assert float(noisy) < float(alone) < float(in_step) > float(far_off)


@pytest.mark.slow
def test_aligned_recorders_score_as_one(folder):
    table = TABLES["two-recorders"].measure(Material(folder))
    assert_fits_the_page("two-recorders", table)
    assert float(table[2][2]) == pytest.approx(float(table[1][2]), abs=0.1)
    assert float(table[3][2]) > float(table[3][1])


@pytest.mark.slow
def test_adaptation_and_real_wind_give_their_scores(folder, monkeypatch):
    pytest.importorskip("xls_r_sqa", reason="no extra mos")
    monkeypatch.setattr(commands, "ADAPTATION_STEPS", 2)
    plain = folder.parent / "plain.safetensors"  # It records no loss with a recogniser.
    save_parts(plain, Parts(network=Material(folder).small_model().learned))
    table = TABLES["adaptation"].measure(Material(folder, default=str(plain)))
    assert_fits_the_page("adaptation", table)
    assert table[1][1:] != table[2][1:]
    table = TABLES["real-wind"].measure(Material(folder))
    assert_fits_the_page("real-wind", table)
    assert all(1 <= float(cell) <= 5 for cell in table[1][1:])


@pytest.mark.slow
def test_every_word_counts_the_same(folder, monkeypatch):
    def hear(clean, versions, name, language, reference):
        reference = reference or "今天风很大"
        return Heard(language, reference, [reference[:3], reference, ""])

    monkeypatch.setattr(words, "hear", hear)
    table = TABLES["words"].measure(Material(folder))
    assert_fits_the_page("words", table)
    assert table[1] == ["Mandarin", "10", "40.0", "0.0 (-40 to -40)", "100.0 (+60 to +60)"]
    assert table[2][:3] == ["English", "6", "66.7"]


@pytest.mark.slow
def test_other_weights_change_their_own_column_alone(folder, command):
    shipped, swapped = (
        rows(command(folder, "--only", "real-gust", *flags))[2]
        for flags in ([], ["--default", "small"])
    )
    assert swapped[2] == shipped[3] != shipped[2]
    assert swapped[3:] == shipped[3:]


def test_all_that_is_missing_is_named_in_one_line(tmp_path, command):
    write(tmp_path / "outdoors/wind/a.wav", calm(1.0))
    with pytest.raises(SystemExit) as stop:
        command(tmp_path, "--only", "treble", "two-recorders")
    assert stop.value.code.endswith(f"{tmp_path} lacks pairs/device/earbud_*, {FULLBAND}")


def test_a_metric_that_fails_gives_no_figure():
    with pytest.raises(WindFuseError, match="PESQ failed: a signal is silent"):
        material.mean_cell("pesq", [calm(1.0)[0]], [torch.zeros(RATE)])


@given(st.integers(10, 90))
def test_the_sharpest_onset_is_the_burst_after_a_closure(step):
    noise = torch.randn(RATE, generator=torch.Generator().manual_seed(step))
    speech = LEVEL * noise * torch.linspace(0.5, 1.5, RATE)
    speech[160 * (step - 6) : 160 * step] = 0
    assert sharpest_onset(speech) == 160 * step


@given(st.integers(10, 40))
def test_the_sharpest_burst_is_not_the_start_of_a_louder_vowel(step):
    speech = 10 * LEVEL * (0.2 * torch.arange(RATE)).sin() * (torch.arange(RATE) > 9000)
    speech[160 * step + 20 : 160 * step + 100] = LEVEL * (-1) ** torch.arange(80)
    assert sharpest_burst(speech) == 160 * step


def test_the_treble_ignores_errors_under_8_khz():
    clean = torch.randn(48_000)
    hum = torch.sin(2 * torch.pi * 100 * torch.arange(48_000, dtype=torch.float64) / 48_000)
    assert treble_snr(clean, 0.9 * clean + hum.float(), 48_000) == pytest.approx(20, abs=0.01)
