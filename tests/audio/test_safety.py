"""Bad input gets one line, and nothing is ever lost."""

import os
import struct
import subprocess
import sys

import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, read, snr_db, windy, write
from windfuse_torch import WindFuseError
from windfuse_torch.audio.finding import find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.recordings import enhancing

COMMAND = [sys.executable, "-m", "windfuse_torch"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


def names(folder):
    return sorted(
        path.relative_to(folder).as_posix()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".windfuse-done"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "empty"), (b"a shopping list" * 9, "not audio")],
)
def test_missing_empty_and_foreign_files(content, cause, cli, tmp_path):
    if content is not None:
        (tmp_path / "a.wav").write_bytes(content)
    cli("enhance", "a.wav").assert_refused("a.wav", cause)


@pytest.mark.parametrize("suffix", ["wav", "rf64", "flac", "aiff", "ogg", "mp3"])
def test_cut_off_files(suffix, cli, tmp_path):
    source = write(tmp_path / f"a.{suffix}", windy())
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 2 // 3])
    cli("enhance", source).assert_refused(source.name, "cut off")
    assert names(tmp_path) == [source.name]


def test_a_file_with_no_samples(cli, tmp_path):
    cli("enhance", write(tmp_path / "a.wav", windy()[:, :0])).assert_refused("a.wav", "no samples")


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_late_bad_sample_leaves_no_output(value, cli, tmp_path):
    audio = windy().tile(8)
    audio[1, 30 * RATE] = value
    source = write(tmp_path / "a.wav", audio, subtype="FLOAT")
    cli("enhance", source, "--method=mvdr").assert_refused("a.wav", "NaN or infinite", "30.00 s")
    assert names(tmp_path) == ["a.wav"]


@given(
    st.sampled_from(["wav", "flac", "aiff"]), st.integers(4, 60), st.binary(min_size=1, max_size=4)
)
def test_a_damaged_header_is_read_or_refused(tmp_path, suffix, position, junk):
    source = write(tmp_path / f"a.{suffix}", windy()[:, :2000])
    data = bytearray(source.read_bytes())
    data[position : position + len(junk)] = junk
    source.write_bytes(data)
    try:
        outcome = all(block.isfinite().all() for block in open_audio(source).blocks())
    except WindFuseError as error:
        outcome = source.name in str(error) and "\n" not in str(error)
    assert outcome


@linux_only
@pytest.mark.slow
def test_absurd_headers_under_a_memory_cap(tmp_path):
    plain = write(tmp_path / "in" / "good.wav", windy(1)).read_bytes()
    patches = {
        "channels": (22, "<H", 60_000),
        "rate": (24, "<I", 2**31),
        "size": (40, "<I", 2**32 - 99),
    }
    for name, (position, layout, value) in patches.items():
        data = bytearray(plain)
        struct.pack_into(layout, data, position, value)
        (tmp_path / "in" / f"{name}.wav").write_bytes(data)
    flac = write(tmp_path / "in" / "hours.flac", windy(1))
    data = bytearray(flac.read_bytes())
    data[21:26] = bytes([data[21] | 15, 255, 255, 255, 255])
    flac.write_bytes(data)
    command = ["bash", "-c", 'ulimit -d 2000000; exec "$@"', "-", *COMMAND, "enhance", "in", "-q"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    lines = result.stderr.splitlines()
    assert result.returncode == 1
    for line, claim in zip(
        lines, ["60000 channels", "hours;", "2147483648 Hz", "bytes"], strict=True
    ):
        assert claim in line
    assert names(tmp_path / "in_enhanced") == ["good.wav"]


def test_an_output_is_replaced_only_on_request(cli, tmp_path):
    source, target = write(tmp_path / "a.wav", windy(1)), tmp_path / "b.wav"
    target.write_bytes(b"precious")
    cli("enhance", source, "-o", target).assert_refused("b.wav", "--overwrite")
    assert target.read_bytes() == b"precious"
    assert cli("enhance", source, "-o", target, "--overwrite").status == 0
    assert len(read(target)) == RATE


@pytest.mark.parametrize("route", ["same", "contact", "symlink", "hardlink"])
def test_an_input_is_never_replaced(route, cli, tmp_path):
    air, bone = (write(tmp_path / f"{n}.wav", windy(1)[i : i + 1]) for i, n in enumerate("ab"))
    target, before = {"same": air, "contact": bone}.get(route, tmp_path / "c.wav"), air.read_bytes()
    if route.endswith("link"):
        (os.symlink if route == "symlink" else os.link)(air, target)
    result = cli("enhance", air, "--contact", bone, "-o", target, "--overwrite")
    result.assert_refused("never replaced")
    assert air.read_bytes() == before


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "mp4"])
def test_a_full_disk_keeps_the_old_output(suffix, cli, tmp_path):
    import resource

    source, target = write(tmp_path / "a.wav", windy()), tmp_path / f"b.{suffix}"
    cli("enhance", source, "-o", target)
    before, limits = target.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (len(before) // 2, len(before) - 20):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            result = cli("enhance", source, "-o", target, "--overwrite")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        result.assert_refused(target.name, "cannot write")
    assert target.read_bytes() == before
    assert names(tmp_path) == ["a.wav", target.name]


def test_an_interrupt_leaves_nothing_behind(cli, tmp_path, monkeypatch):
    def interrupted(*_):
        yield torch.zeros(RATE)
        raise KeyboardInterrupt

    monkeypatch.setattr(enhancing, "run_stream", interrupted)
    for target in ("b.wav", "b.ogg", "b.mp4"):
        result = cli("enhance", write(tmp_path / "a.wav", windy(1)), "-o", target)
        assert (result.status, result.err) == (130, "windfuse: interrupted\n")
    assert names(tmp_path) == ["a.wav"]


def test_no_failure_in_one_file_stops_a_folder(cli, tmp_path, monkeypatch):
    def opened(path):
        return open_audio(path) if path.stem != "b" else b"\xe9".decode()

    monkeypatch.setattr(enhancing, "open_audio", opened)
    for name in "abc":
        write(tmp_path / "in" / f"{name}.wav", windy(1))
    result = cli("enhance", "in", "-o", "out", "--method=mvdr")
    assert "b.wav: could not be enhanced (UnicodeDecodeError" in result.err
    assert (result.status, names(tmp_path / "out")) == (1, ["a.wav", "c.wav"])


def test_limiting_is_reported(cli, tmp_path):
    source = write(tmp_path / "a.wav", 20 * calm(1), subtype="FLOAT")
    assert "over full scale were limited" in cli("enhance", source, "-o", "b.flac").err
    assert "limited" not in cli("enhance", source, "-o", "b.wav").err
    assert read("b.wav").abs().max() > 1


def test_a_folder_is_done_as_far_as_it_can_be(cli, tmp_path):
    folder = tmp_path / "in"
    write(folder / "take.wav", windy(2))
    write(folder / "deep" / "take.flac", windy(1), 48_000)
    write(folder / "TAKE.wma", windy(1), format="WAV")
    write(folder / ".hidden.wav", windy(1))
    (folder / "bad.wav").write_bytes(b"not sound at all")
    (folder / "notes.txt").write_text("hello")
    result = cli("enhance", folder, "-o", "out")
    assert result.status == 1
    assert "bad.wav: not audio" in result.err
    assert "Wrote 3 of 4" in result.err
    assert names(tmp_path / "out") == ["TAKE_2.wav", "deep/take.flac", "take.wav"]
    assert soundfile.info("out/deep/take.flac").frames == 48_000
    cli("enhance", folder / "take.wav", "-o", "single.wav")
    assert snr_db(read("single.wav"), read("out/take.wav")) > 55
    cli("enhance", folder, "-o", folder, "--overwrite").assert_refused("other than the input")


@pytest.mark.slow
def test_plot_writes_spectrograms(cli, tmp_path):
    assert cli("enhance", write(tmp_path / "a.wav", windy(1)), "-o", "b.wav", "--plot").status == 0
    assert (tmp_path / "b.wav.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--device=cuda:63"], "not available"),
        (["--device=tpu"], "'tpu'"),
        (["--contact-channel=5"], "no channel 5"),
        (["--max-attenuation=-3"], "-3"),
        (["--method=magic"], "magic"),
        (["--model=a.wav"], "not a model file"),
        (["-o", "b.wma"], "cannot write this type"),
    ],
)
def test_bad_flags(flags, cause, cli, tmp_path):
    cli("enhance", write(tmp_path / "a.wav", windy(1)), *flags).assert_refused(cause)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_saved_on_windows(encoding, tmp_path):
    paths = [write(tmp_path / "clips" / name, windy(1)) for name in ("café 1.wav", "b,c.wav")]
    listing = tmp_path / "list.txt"
    listing.write_bytes(
        'clips\\café 1.wav \r\n\r\n# a note\r\n"clips/b,c.wav"\r\n'.encode(encoding)
    )
    assert find_audio(listing) == paths


@pytest.mark.parametrize("name", ["cafe.wav", "café.wav"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_a_list_in_an_unmarked_encoding_is_not_guessed_at(name, encoding, tmp_path):
    (tmp_path / "list.txt").write_bytes(f"a.wav\n{name}".encode(encoding))
    with pytest.raises(WindFuseError, match="is not UTF-8.*; save the file as UTF-8"):
        find_audio(tmp_path / "list.txt")


def test_a_list_in_a_code_page_is_not_guessed_at(tmp_path):
    (tmp_path / "list.txt").write_bytes("a.wav\ncafé.wav".encode("cp1252"))
    with pytest.raises(WindFuseError, match="line 2 is not UTF-8"):
        find_audio(tmp_path / "list.txt")
