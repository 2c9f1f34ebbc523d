import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from windfuse_torch.reporting.figures import save_figure


def drawn(name, folder):
    figure = Figure((2, 1))
    text = figure.text(0, 0, name, parse_math=False)
    save_figure(figure, folder / "figure.png")
    return text.get_text()


@pytest.mark.filterwarnings("error")
@given(st.text(st.characters(categories=["L", "M", "N", "S"]), max_size=6))
@example("录音 바람.wav")
@settings(max_examples=6)
def test_any_name_is_drawn_or_spelt_without_a_warning(tmp_path, name):
    assert ascii(drawn(name, tmp_path)).replace("\\", "") == ascii(name).replace("\\", "")


@pytest.mark.filterwarnings("error")
def test_a_letter_is_spelt_only_if_no_font_has_it(tmp_path):
    # Of matplotlib's own fonts, only STIX has the kana.
    assert drawn("λé の \u0378", tmp_path) == "λé の \\u0378"
