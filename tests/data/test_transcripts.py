import csv
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.data.transcripts import read_transcripts
from windfuse_torch.errors import WindFuseError

RECORDINGS = [Path("set/anna/01.wav"), Path("set/bo/01.wav"), Path("set/bo/caf\u00e9.flac")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        "file\ttext\r\nanna/01.wav\tWind, rain\r\nbo\\01\t风\t\r\n\r\ncafe\u0301\tno; 7\r\nx\ty",
        'anna/01,"Wind, rain"\n"./set/bo/01.wav", 风,,\ncaf\u00e9.flac,no; 7\n',
        'Title\nanna/01;Wind, rain\nbo/01;风\ncaf\u00e9;"no; 7"\n',
        "anna/01|Wind, rain\nbo/01|风\ncaf\u00e9|no; 7\n",
        "anna/01  Wind, rain\nbo/01 风\ncaf\u00e9 no; 7\n",
    ],
)
def test_transcripts_however_they_were_saved(content, encoding, tmp_path):
    (tmp_path / "texts").write_bytes(content.encode(encoding))
    texts = read_transcripts(tmp_path / "texts", RECORDINGS)
    assert texts == dict(zip(RECORDINGS, ["Wind, rain", "风", "no; 7"], strict=True))


@given(st.lists(st.text('ab "\t|,\n', min_size=1).map("x{}y".format), min_size=3, max_size=3))
@pytest.mark.parametrize("separator", "\t|;,")
@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
def test_a_spreadsheets_quotes_are_no_part_of_a_text(separator, quoting, tmp_path, texts):
    with (tmp_path / "texts").open("w", encoding="utf-8", newline="") as file:
        rows = zip(RECORDINGS, texts, strict=True)
        csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    assert list(read_transcripts(tmp_path / "texts", RECORDINGS).values()) == texts


@pytest.mark.parametrize("separator", "\t| ")
def test_quotes_that_belong_to_a_text_stay(separator, tmp_path):
    texts = ['"It began', 'and ended."', '"No," she said, "never"']
    lines = (f"{path}{separator}{text}\n" for path, text in zip(RECORDINGS, texts, strict=True))
    (tmp_path / "texts").write_text("".join(lines), "utf-8")
    assert list(read_transcripts(tmp_path / "texts", RECORDINGS).values()) == texts


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("01\tWind", "line 1: 01 fits .* add its folder"),
        ("\nanna/01,Wind, rain", "line 2 has more than a name and a text"),
        ("anna/01\tWind\nanna/01.wav\tRain", "line 2 gives .* a second text"),
        ("anna/01\tWind\nbo/01\t", "no text for set.bo.01.wav"),
    ],
)
def test_doubtful_transcripts_are_refused(content, cause, tmp_path):
    (tmp_path / "texts").write_text(content)
    with pytest.raises(WindFuseError, match=cause):
        read_transcripts(tmp_path / "texts", RECORDINGS)
