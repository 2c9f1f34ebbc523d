import pickle
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from corpora import COLUMNS, cell, write_rows, write_shard
from support import RATE, calm, snr_db, write
from windfuse_torch.data.corpus import find_corpus
from windfuse_torch.errors import WindFuseError, WindFuseWarning


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sound(entry):
    return torch.cat(list(entry.open().blocks()), dim=-1)


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def names(*arguments):
    return [entry.name for entry in find_corpus(*arguments)]


def test_the_three_layouts_give_the_same_sound():
    pair = calm(5)  # More than one block.
    write(Path("both/p1_0.wav"), pair, subtype="FLOAT")
    write(Path("air/p1_0.wav"), pair[:1], subtype="FLOAT")
    write(Path("bone/p1_0.wav"), pair[1:], subtype="FLOAT")
    write_shard(Path("shards/test-0.parquet"), [pair])
    for layout in (["both"], ["air", "bone"], ["shards/test-*.parquet", None, COLUMNS]):
        (entry,) = find_corpus(*layout)
        assert entry.name == "p1_0"
        assert torch.equal(sound(pickle.loads(pickle.dumps(entry))), pair)


def test_a_name_does_not_depend_on_how_the_corpus_is_given(tmp_path):
    touch("set/anna/1.wav", "set/bo/1.flac")
    Path("list.txt").write_text("set/anna/1.wav\nset/bo/1.flac")
    for source in ("set", tmp_path / "set", "set/*/*", "list.txt", ["set/anna", "set/bo"]):
        assert names(source) == ["anna/1", "bo/1"]


@given(
    st.lists(st.sampled_from(["a.wav", "a.flac", "a_2.wav", "x/a.wav", "y/x/a.wav"]), min_size=1)
)
def test_names_are_unique(files):
    touch(*files)
    assert len(set(names(files))) == len(files)


def test_sensors_are_paired_by_name_and_the_unpaired_are_named():
    touch("air/s1/a.wav", "air/s1/b.wav", "air/s2/a.wav", "bone/s2/a.flac", "bone/s1/a.wav")
    touch("bone/c.wav")
    with pytest.warns(WindFuseWarning, match=r"name: air.s1.b.wav, bone.c.wav$"):
        pairs = find_corpus("air", "bone")
    assert [entry.files for entry in pairs] == [
        [Path("air/s1/a.wav"), Path("bone/s1/a.wav")],
        [Path("air/s2/a.wav"), Path("bone/s2/a.flac")],
    ]


@pytest.mark.parametrize(("air", "bone"), [("s/ac_{}", "s/bc_{}"), ("u{}_am", "u{}_tm")])
def test_a_word_that_marks_the_sensor_is_no_part_of_the_match(air, bone):
    touch(*(f"air/{air.format(n)}.wav" for n in (2, 10)))
    touch(*(f"bone/{bone.format(n)}.wav" for n in (2, 10)))
    partners = {entry.name: entry.files[1] for entry in find_corpus("air", "bone")}
    assert partners == {air.format(n): Path(f"bone/{bone.format(n)}.wav") for n in (2, 10)}


def test_folders_with_nothing_in_common_are_refused_but_two_files_are_a_pair():
    touch("air/a.wav", "bone/b.wav")
    with pytest.raises(WindFuseError, match="no file of air has the name of one in bone"):
        find_corpus("air", "bone")
    with pytest.raises(WindFuseError, match="both the acoustic and the contact"):
        find_corpus("air", "air")
    assert names(Path("air/a.wav"), Path("bone/b.wav")) == ["a"]


def test_sensors_may_differ_in_rate_length_and_channels():
    voice, tone = calm(2)[0], torch.sin(0.1 * torch.arange(RATE)) / 2
    write(Path("air/a.wav"), torch.stack([voice, -voice]), subtype="FLOAT")
    write(Path("bone/a.wav"), tone[None], 8000)
    with pytest.warns(WindFuseWarning, match="a.wav: its sensors differ in length, so 1.0 s"):
        first, sensor, second = sound(find_corpus("air", "bone")[0])
    assert torch.equal(first, voice[:RATE])
    assert torch.equal(second, -first)
    assert snr_db(tone, sensor) > 30


@given(st.lists(st.integers(0, 9), min_size=1))
def test_rows_can_be_read_in_any_order(order):
    pairs = torch.arange(20.0).reshape(10, 2, 1).expand(-1, -1, 50) / 20
    if not Path("shards").exists():
        write_shard(Path("shards/0.parquet"), pairs[:7], row_group_size=3)
        write_shard(Path("shards/1.parquet"), pairs[7:], "p2")
    entries = find_corpus("shards", columns=COLUMNS[::-1])
    assert all(torch.equal(sound(entries[n]), pairs[n].flip(0)) for n in order)


def test_rows_without_ids_are_named_by_path_or_number_and_stay_in_their_folder():
    voice = calm(0.1)[0]
    write(Path("beside.wav"), voice[None], subtype="FLOAT")
    cells = [cell(voice, path="../up.wav"), cell(voice, path=None), {"path": "beside.wav"}]
    entries = find_corpus(write_rows(Path("s.parquet"), [{"audio": each} for each in cells]))
    assert [entry.name for entry in entries] == ["up", "s_1", "beside"]
    assert all(torch.equal(sound(entry)[0], voice) for entry in entries)
    assert names(write_shard(Path("t.parquet"), [calm(0.1)], "../x"), None, COLUMNS) == ["_x_0"]


@pytest.mark.parametrize("columns", [None, ["audio.throat"], ["speaker_id"], 2 * COLUMNS[:1]])
def test_a_wrong_column_lists_the_right_ones(columns):
    shard = write_shard(Path("s.parquet"), [calm(0.1)])
    with pytest.raises(WindFuseError, match=f"its audio columns are {', '.join(COLUMNS)}$"):
        find_corpus(shard, columns=columns)


def test_the_root_of_a_corpus_asks_for_a_subset():
    for name in ("speech_clean/test", "speech_clean/train", "speech_noisy/test"):
        write_shard(Path(f"root/{name}-0.parquet"), [calm(0.1)], name[-4:])
    with pytest.raises(WindFuseError, match="holds the subsets speech_clean, speech_noisy; name"):
        find_corpus("root", columns=COLUMNS)
    with pytest.warns(WindFuseWarning, match="the splits test, train are read together"):
        assert len(find_corpus("root/speech_clean", columns=COLUMNS)) == 2
    (entry,) = find_corpus("root/speech_noisy", columns=COLUMNS)
    assert (entry.speaker, entry.text) == ("test", None)


def test_damage_is_named(monkeypatch):
    rows = [{"audio": {"bytes": b"junk", "path": "bad.wav"}}, {"audio": None}]
    bad, empty = find_corpus(write_rows(Path("s.parquet"), rows))
    with pytest.raises(WindFuseError, match="s.parquet.bad: audio is damaged"):
        bad.open()
    with pytest.raises(WindFuseError, match="s_1: has no audio"):
        empty.open()
    Path("s.parquet").write_bytes(Path("s.parquet").read_bytes()[:-20])
    with pytest.raises(WindFuseError, match="s.parquet: not Parquet, or damaged"):
        find_corpus("s.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(WindFuseError, match=r'".\[parquet\]"'):
        find_corpus("s.parquet")
