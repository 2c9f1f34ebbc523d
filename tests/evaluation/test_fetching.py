"""scripts/fetch_recordings.py, against a server on this machine."""

import runpy
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import savemat
from scipy.signal import resample_poly

from support import RATE, RECORDINGS, ROOT, calm, needs_recordings
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.fetching import Recording, checksum, fetch, levels, read_manifest

MANIFEST = ROOT / "scripts" / "recordings.tsv"
SOURCES = Path("site/anna/audio/abc")


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    SOURCES.mkdir(parents=True)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{site.server_port}"
        site.shutdown()


def voice():
    return (calm(2).numpy().T * 32768).round().astype(int) / 32768


def line(file, paths, sound, rate=RATE, converted=False, text=""):
    known = " ".join(f"{each:.1f}" for each in levels(sound)) if converted else ""
    shape = rate, sound.shape[1], len(sound), 16
    return Recording(file, "anna/audio", "abc", paths, *shape, checksum(sound), known, "CC0", text)


def run(server, lines, *flags):
    rows = [Recording._fields, *lines]
    Path("list.tsv").write_text(
        "".join("\t".join(map(str, row)) + "\r\n" for row in rows), "utf-16"
    )
    main = runpy.run_path(str(ROOT / "scripts" / "fetch_recordings.py"))["main"]
    return main(["out", "--manifest", "list.tsv", "--server", server, *flags])


def test_channels_and_pieces_are_joined_and_nothing_is_fetched_twice(server, capsys):
    sound = voice()
    for name, part in (("air (1)", sound[:, 0]), ("b0", sound[:99, 1]), ("b1", sound[99:, 1])):
        soundfile.write(SOURCES / f"{name}.wav", part, RATE)
    lines = [line("pairs/a.flac", "air (1).wav + b0.wav | b1.wav", sound[:-5], text="one two")]
    lines.append(line("other/b.wav", "nowhere.wav", sound))
    for address in (server, f"{server}/empty"):
        assert run(address, lines, "--only", "pairs") == 0
        assert "pairs/a.flac: identical" in capsys.readouterr().out
    assert np.array_equal(soundfile.read("out/pairs/a.flac")[0], sound[:-5])
    assert Path("out/pairs/transcripts.tsv").read_text() == "a.flac\tone two\n"
    with pytest.raises(WindFuseError, match="no set pair; choose from pairs, other"):
        run(server, lines, "--only", "pair")


def test_a_converted_file_is_held_to_its_levels(server):
    soundfile.write(SOURCES / "a.wav", resample_poly(voice(), 3, 1), 3 * RATE)
    assert not fetch(line("a.flac", "a.wav", voice()[:, :1], converted=True), Path("out"), server)
    with pytest.raises(WindFuseError, match="does not match"):
        fetch(line("b.flac", "a.wav", voice()[::-1, :1], converted=True), Path("out"), server)
    savemat(SOURCES / "h.mat", {"h_air": 7 * voice()[None, :, 0]})
    response = 0.99 * voice()[:, :1] / np.abs(voice()[:, 0]).max()
    fetch(line("h.flac", "h.mat", response, 48_000, converted=True), Path("out"), server)
    assert np.allclose(soundfile.read("out/h.flac")[0], response[:, 0], atol=1e-4)


def test_a_bad_file_is_named_and_costs_no_other(server, capsys):
    changed = voice()
    changed[100, 0] += 2**-15
    soundfile.write(SOURCES / "changed.wav", changed, RATE)
    soundfile.write(SOURCES / "good.wav", voice(), RATE)
    (SOURCES / "junk.wav").write_text("<html>")
    Path("out").mkdir()
    Path("out/mine.wav").write_text("the user's own")
    causes = {"changed": "checksum", "junk": "not audio", "gone": "404", "mine": "delete it first"}
    assert run(server, [line(f"{n}.wav", f"{n}.wav", voice()) for n in (*causes, "good")]) == 1
    errors = capsys.readouterr().err.splitlines()
    assert all(cause in error for cause, error in zip(causes.values(), errors, strict=True))
    assert sorted(path.name for path in Path("out").iterdir()) == ["good.wav", "mine.wav"]
    assert Path("out/mine.wav").read_text() == "the user's own"
    with pytest.raises(WindFuseError, match="outside the folder"):
        run(server, [line("../a.wav", "good.wav", voice())])


def test_the_manifest_has_what_the_headline_preset_needs():
    listed = read_manifest(MANIFEST)
    folders = {Path(each.file).parent.as_posix() for each in listed}
    assert folders >= {"pairs/test", "outdoors/wind", "outdoors/street", "outdoors/machines"}
    assert all(len(each.sha256) == 64 and each.licence for each in listed)
    assert len({each.file for each in listed}) == len(listed)


@pytest.mark.slow
@needs_recordings
def test_the_checksums_are_those_of_our_recordings(server):
    assert all(fetch(each, RECORDINGS, server) for each in read_manifest(MANIFEST))
