import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from corpora import cell, write_rows
from support import RATE, calm, write
from sweeping import settings_with, table
from windfuse_torch.data.loading import SAMPLE_SPEECH
from windfuse_torch.errors import WindFuseError
from windfuse_torch.metrics import words
from windfuse_torch.metrics.words import is_installed

SWEEP = "sweep", "method=mvdr", "mos=false", "data=pairs", "output=run", "asr=auto"


class StandIn:
    """Says the given texts in turn, and takes every sound for another language."""

    def __init__(self, *texts):
        self.texts, self.heard, self.languages = list(texts), [], iter(["de", "fr", "ko"])

    def language(self, sound):
        return next(self.languages)

    def transcribe(self, sound, language):
        self.heard.append((len(sound), language))
        return self.texts.pop(0)


@pytest.fixture
def install(tmp_path, monkeypatch):
    for name in "ab":
        write(tmp_path / "pairs" / f"{name}.wav", calm(1))

    def put(whisper):
        monkeypatch.setitem(sys.modules, "transformers", sys)
        monkeypatch.setattr(words, "is_installed", lambda: True)
        monkeypatch.setattr(words, "_load", lambda *_: whisper)
        return whisper

    return put


@pytest.mark.parametrize(
    ("reference", "text", "rate"),
    [
        ("Meet me at the gate.", "meet me, at THE gate", 0),
        ("meet me at the gate", "me at a gate now", 60),
        ("今天风很大", "今天 雨很大。", 20),
        ("바람이 분다", "바람 이 온다", 20),
        ("風がWi-Fiを", "風はwi fiを", 20),
        ("ลมแรง", "ลมแดง", 20),
        ("हवा तेज़ है", "हवा तेज़ थी", 100 / 3),
        ("caf\u00e9 noir", "cafe\u0301 noir", 0),
        ("go on", "thank you " * 50, 100),
    ],
)
def test_the_error_rate(reference, text, rate):
    assert words.error_rate([reference], [text]) == pytest.approx(rate)


@given(st.lists(st.sampled_from(["a", "bc", "风"]), min_size=4), st.sets(st.integers(0, 3)))
def test_each_missing_or_added_word_is_one_error(whole, lost):
    rest = " ".join(word for place, word in enumerate(whole) if place not in lost)
    assert words.count_errors(" ".join(whole), rest) == len(lost)
    assert words.count_errors(rest, " ".join(whole)) == min(len(lost), len(whole) - len(lost))


@pytest.mark.slow
def test_a_sweep_pools_the_words_and_keeps_the_clean_speechs_language(cli, install):
    whisper = install(StandIn("a b c d", "a x x d", "a b c x", "e", "x", "e"))
    result = cli(*SWEEP)
    assert "60.0 to 20.0" in result.out
    assert [language for _, language in whisper.heard] == 3 * ["de"] + 3 * ["fr"]
    keys = "wer_before", "wer_after", "wer_gain", "words", "text_after"
    assert [table()[0][key] for key in keys] == ["50.0", "25.0", "25.0", "4", "a b c x"]
    page = Path("run/report.html").read_text("utf-8")
    assert all(each in page for each in ("60.0 to 20.0", "WER 25.0", "reference: clean speech"))


@pytest.mark.slow
def test_a_sweep_takes_transcripts_and_a_language(cli, install):
    whisper = install(StandIn("one", "one two", "a", "b"))
    Path("my (1).txt").write_text("b.wav\t...\na.wav\tOne, two.\n")
    result = cli(*SWEEP, "transcripts=my (1).txt", "language=no")
    assert "50.0 to 0.0 (1 left out)" in result.out
    assert "the reference has no words" in result.out
    assert {language for _, language in whisper.heard} == {"no"}
    cli(*SWEEP, "transcripts=nowhere").assert_refused("nowhere: cannot read")


@pytest.mark.slow
def test_a_shards_own_transcripts_are_the_reference(cli, install):
    install(StandIn("un deux", "un deux trois quatre"))
    row = {"audio": cell(calm(1)[0]), "raw_text": "Un, deux, trois, quatre.", "speaker_id": 7}
    write_rows(Path("test-0.parquet"), [row])
    assert "50.0 to 0.0" in cli(*SWEEP, "data=test-0.parquet", "language=fr").out
    assert [table()[0][key] for key in ("text_origin", "speaker")] == ["transcripts", "7"]


@pytest.mark.slow
def test_a_silent_output_loses_all_its_words(cli, install):
    whisper = install(StandIn("one", "two", "two"))
    write(Path("out/a.wav"), 0 * calm(1))
    write(Path("out/b.wav"), calm(1))
    out = cli("score", "pairs", "out", "--asr", "mine", "--metrics", "wer", "-o", "run").out
    assert "(1 at floor)" in out
    assert ([row["wer_after"] for row in table()], whisper.texts) == (["100.0", "0.0"], [])


@pytest.mark.slow
def test_a_model_that_does_not_load_costs_no_other_score(cli, install):
    install("it does not load")
    result = cli(*SWEEP, "-m", "asr=mine,null")
    assert (result.status, result.out.count("it does not load")) == (0, 1)
    assert "(2 left out)" in result.out
    assert "(2 not measured)" in result.out
    assert all(float(row["sisdr_gain"]) > 0 for row in table())


@pytest.mark.slow
def test_without_the_extra_only_those_who_ask_hear_of_it(cli, install, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    cli(*SWEEP, "asr=openai/whisper-tiny").assert_refused('".[asr]"')
    unasked = cli(*SWEEP[:-1])
    assert ("WER" in unasked.out, unasked.err) == (False, "")


@pytest.mark.parametrize(
    ("packages", "changes", "expected"),
    [
        ("transformers jiwer", {"data": "pairs"}, None),
        ("transformers jiwer", {"data": "pairs", "transcripts": "texts", "language": "en"}, None),
        ("transformers", {"data": "pairs", "asr": "auto"}, None),
        ("transformers jiwer", {"data": "pairs", "asr": "auto"}, words.WHISPER),
        ("transformers jiwer", {"data": SAMPLE_SPEECH, "asr": "auto"}, None),
        ("transformers", {"asr": words.WHISPER}, words.WHISPER),
        ("transformers", {"language": "en", "asr": "auto"}, words.WHISPER),
        ("transformers", {"transcripts": "texts", "asr": "mine"}, "mine"),
    ],
)
def test_whisper_runs_only_when_it_is_wanted(
    packages, changes, expected, cli, install, monkeypatch
):
    install(StandIn())
    monkeypatch.setattr(words, "is_installed", is_installed)
    monkeypatch.setattr(words.importlib.util, "find_spec", lambda name: name in packages.split())
    settings = settings_with(**changes)
    assert settings.recogniser(settings.corpus("data")) == expected


def test_long_speech_is_cut_in_its_pauses_and_silence_is_not_transcribed(install):
    speech = torch.randn(100 * RATE)
    speech[20 * RATE : 21 * RATE] = speech[40 * RATE : 90 * RATE] = 0
    whisper = install(StandIn(*"abcabx"))
    assert words.error_rates([speech], [speech + 1]) == [pytest.approx(100 / 3)]
    assert whisper.heard[:3] == whisper.heard[3:]
    pieces = words.spoken_pieces(speech.numpy())
    assert sum(np.count_nonzero(speech[each].numpy()) for each in pieces) == speech.count_nonzero()
    assert all(len(speech[each]) <= 30 * RATE for each in pieces)
    assert not any(speech[each.start] for each in pieces[1:])


@pytest.mark.parametrize(
    ("prompted", "expected"),
    [
        ("这是一段简体中文的录音。", "unprompted"),
        ("这段简体中文的录音是一段简体中文的录音。", "unprompted"),
        ("这是一段山路。", "这是一段山路。"),
    ],
)
def test_an_echo_of_the_prompt_is_not_taken_for_speech(prompted, expected):
    whisper = object.__new__(words._Whisper)
    whisper.known = {}
    whisper._decode = lambda sound, language, prompt: prompted if prompt else "unprompted"
    assert whisper.transcribe(np.ones(9), "zh") == expected


@pytest.mark.slow
def test_the_real_whisper_hears_the_sample_and_a_loop_is_cut(monkeypatch):
    pytest.importorskip("transformers")
    whisper = words._load("openai/whisper-tiny", "cpu")
    if isinstance(whisper, str):
        pytest.skip(whisper)
    monkeypatch.setattr(words, "without_loop", lambda text: "cut")
    heard = words.hear(calm()[0], [], "openai/whisper-tiny")
    assert heard.language == "en"
    assert words.error_rate(["the ferry leaves at seven"], [heard.reference[:25]]) <= 20
    monkeypatch.setattr(words, "_MOST_TOKENS", 3)
    assert whisper.transcribe(calm(3)[0].numpy(), "en") == "cut"
    with pytest.raises(WindFuseError, match="no language 'klingon'"):
        whisper.transcribe(calm(3)[0].numpy(), "klingon")
