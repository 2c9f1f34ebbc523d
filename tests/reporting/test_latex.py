import shutil
import subprocess

import pytest

from windfuse_torch.reporting.latex import write_latex

KEYS = ["method", "model", "lambda", "snr"]
SCORES = {
    "n": "824",
    "PESQ gain (WB)": "+1.39 ± 0.12 (10 at floor)",
    "STOI gain": "-0.007 ± 0.038",
    "SI-SDR gain": "-18.1 ± 12.1",
    "MOS gain": "+0.39 ± 0.12",
    "WER %": "100.0 to 20.0",
    "mine.nets:loudness gain": "+0.0001234 ± 0.0000123 (1 left out)",
}
NAMES = ["my_package.networks:WideMambaNet", r"[a]*:50%&{$#~^\<>|}", "风 ð Ж café 🌬\n", "–"]


def test_a_usual_table_stays_whole(tmp_path):
    scores = dict(list(SCORES.items())[:5])
    table = [["method", "snr", *scores], ["learned", "-10", *scores.values()]]
    write_latex(tmp_path / "t.tex", {"Gains": table}, KEYS, ["A note\n\\stop"])
    latex = (tmp_path / "t.tex").read_text("utf-8")
    assert latex.startswith("% A note\\n\\stop\n% Gains\n")
    assert latex.count(r"\begin{tabular}") == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("rows", [4, 60])
def test_any_table_compiles_and_fits_a_column(rows, tmp_path):
    body = [[NAMES[n % 4], NAMES[-n % 4], "0.06238", "-10", *SCORES.values()] for n in range(rows)]
    write_latex(tmp_path / "t.tex", {"Gains": [[*KEYS, *SCORES], *body]}, KEYS, [])
    paper = r"\documentclass[twocolumn]{article}\begin{document}\input{t}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    log = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
    assert b"Overfull" not in log
