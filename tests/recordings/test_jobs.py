"""A folder job takes all that can be read, counts the rest, and can be resumed."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from media import encode, noise
from support import windy, write

QUICK = "--method=mvdr", "--acoustic-channel=0", "--contact-channel=1", "--no-align"
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="makes symbolic links")


def outputs(folder="out"):
    return sorted(
        p.relative_to(folder).as_posix() for p in Path(folder).rglob("[!.]*") if p.is_file()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "suffix"), [((), ".mp4"), (("--format=wav",), ".wav")])
def test_the_content_decides_where_the_suffix_is_unknown(flags, suffix, cli, tmp_path):
    write(tmp_path / "card" / "take.wav", windy(1))
    video = encode("mp4", "aac", [noise()], picture="mpeg4")
    contents = {"ride.insv": video, "walk.360": video, "notes.txt": b"hello", "empty": b""}
    contents["index.bin"] = np.random.default_rng(0).bytes(100_000)
    for name, data in contents.items():
        (tmp_path / "card" / name).write_bytes(data)
    result = cli("enhance", "card", "-o", "out", "--method=acoustic", *flags)
    assert outputs() == [f"ride{suffix}", "take.wav", f"walk{suffix}"]
    assert result.status == 0
    summary = "Wrote 3 of 3 files to out; skipped 3 with no sound (empty, index.bin, notes.txt)\n"
    assert result.err.endswith(summary)


@needs_links
def test_linked_folders_are_followed_once(cli, tmp_path):
    for folder in ("card", "day2"):
        write(tmp_path / folder / "take.wav", windy(1))
    links = {"card/day2": "../day2", "card/up": "..", "card/here": ".", "day2/again": "."}
    for link, target in links.items():
        (tmp_path / link).symlink_to(target)
    assert cli("enhance", "card", "-o", "out", *QUICK).status == 0
    assert outputs() == ["day2/take.wav", "take.wav"]


@needs_links
def test_a_link_to_itself_is_one_bad_file(cli, tmp_path):
    write(tmp_path / "loop" / "take.wav", windy(1))
    for name in ("self.wav", "self"):
        (tmp_path / "loop" / name).symlink_to(name)
    result = cli("enhance", "loop", "-o", "loop/out", *QUICK)
    assert "self.wav: a link that leads to no file" in result.err
    assert (result.status, outputs("loop/out")) == (1, ["take.wav"])


def test_skip_existing_resumes_a_folder(cli, tmp_path):
    write(tmp_path / "card" / "b.wav", windy(1))
    assert cli("enhance", "card", "-o", "out", *QUICK).status == 0
    for name in "ac":
        write(tmp_path / "card" / f"{name}.wav", windy(1))
    command = "enhance", "card", "-o", "out", "--skip-existing", *QUICK
    assert cli(*command).err.endswith("Wrote 2 of 2 files to out; skipped 1 already there\n")
    assert outputs() == ["a.wav", "b.wav", "c.wav"]
    assert cli(*command) == (0, "", "Wrote 0 of 0 files to out; skipped 3 already there\n")
    cli(*command, "--overwrite").assert_refused("--skip-existing cannot go with --overwrite")
    itself = cli("enhance", "card/a.wav", "-o", "card/a.wav", "--skip-existing")
    itself.assert_refused("never replaced")


@pytest.mark.parametrize("source", ["card", "card/a.wav"])
def test_a_new_recording_under_a_reused_name_is_not_skipped(source, cli, tmp_path):
    command = "enhance", source, "-o", "out/", *QUICK
    first = write(tmp_path / "card" / "a.wav", windy(1)).stat()
    assert cli(*command).status == 0
    earlier = Path("out/a.wav").read_bytes()
    os.utime(write(tmp_path / "card" / "a.wav", windy(1, 5)), ns=(0, first.st_mtime_ns))
    assert "which gives a_2.wav" in cli(*command, "--skip-existing").err
    assert "warning" not in cli(*command, "--skip-existing").err
    assert outputs() == ["a.wav", "a_2.wav"]
    assert Path("out/a.wav").read_bytes() == earlier != Path("out/a_2.wav").read_bytes()
    named = cli("enhance", "card/a.wav", "-o", "out/a.wav", "--skip-existing")
    named.assert_refused("is not noted as made from card")


def test_an_input_is_not_skipped_for_the_output_of_its_namesake(cli, tmp_path, monkeypatch):
    command = "enhance", "card", "-o", "out", "--format=wav", "--skip-existing", *QUICK
    write(tmp_path / "card" / "a.flac", windy(1))
    assert cli(*command).status == 0
    write(tmp_path / "card" / "a.wav", windy(1, 5))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another machine"))
    assert cli(*command).err.endswith("Wrote 1 of 1 files to out; skipped 1 already there\n")
    assert cli(*command).err.endswith("skipped 2 already there\n")
    assert len(outputs()) == 2


@pytest.mark.parametrize("count", [1000, 99999999999])
def test_threads_are_capped(count, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 6)
    monkeypatch.setattr(torch, "set_num_threads", (asked := []).append)
    result = cli("enhance", write(tmp_path / "a.wav", windy(1)), "--threads", count, *QUICK)
    assert (result.status, asked) == (0, [6])
    assert "--threads is capped at 6" in result.err


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--float", "-o", "b.flac"], "--float does nothing"),
        (["--contact-channel=1", "--no-contact"], "--contact-channel does nothing"),
        (["--contact-channel=1", "--method=acoustic"], "does not use the contact sensor"),
        (["--acoustic-channel=0,2", "--method=mvdr", "--frame=256"], "are not combined"),
    ],
)
def test_a_flag_that_does_nothing_gives_a_warning(flags, warning, cli, tmp_path):
    channels = windy(1)[[0, 1, 0]] if "--acoustic-channel=0,2" in flags else windy(1)
    result = cli("enhance", write(tmp_path / "a.wav", channels), "-q", *flags)
    assert result.status == 0
    assert warning in result.err
