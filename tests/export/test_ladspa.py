"""The plug-in in real hosts."""

import shutil
import subprocess

import pytest
import soundfile
import torch

from support import snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.storage import Parts

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.fixture(scope="module")
def folder(untrained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladspa")
    WindFuse(Parts(network=untrained), "learned").save(folder / "mine.safetensors")
    arguments = "--format", "ladspa", "--model", folder, "-o", folder / "windfuse.so"
    assert main(["export", *map(str, arguments)]) == 0
    return folder


def in_ffmpeg(plugin, source, target, limit, wearer):
    """Not with latency=1, at which FFmpeg 5 aborts unless there are as many outputs as inputs."""
    effect = f"ladspa=file={plugin}:plugin=windfuse:controls=c0={limit}|c1={wearer}"
    filters = "-af", f"asetnsamples=333:p=0,{effect}"
    return ["ffmpeg", "-v", "error", "-i", source, *filters, "-c:a", "pcm_f32le", target]


def in_sox(plugin, source, target, limit, wearer):
    """It removes the latency that the plug-in reports."""
    effect = "ladspa", "-l", plugin, "windfuse", str(limit), str(wearer)
    return ["sox", source, "-c", "1", target, *effect]


def hosted(host, *arguments):
    command = host(*arguments)
    if not shutil.which(command[0]):
        pytest.skip(f"no {command[0]}")
    return subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize("host", [in_ffmpeg, in_sox])
@pytest.mark.parametrize(
    ("rate", "limit", "keep"), [(16_000, 100, "voices"), (48_000, 9, "wearer")]
)
def test_a_host_gives_what_python_does(host, rate, limit, keep, folder, tmp_path):
    source = write(tmp_path / "in.wav", 0.3 * windy(2), rate, subtype="FLOAT")
    target = tmp_path / "out.wav"
    done = hosted(host, folder / "windfuse.so", source, target, limit, int(keep == "wearer"))
    assert done.returncode == 0, done.stderr
    channels, found = (torch.tensor(soundfile.read(each)[0]).float() for each in (source, target))
    model = WindFuse.from_pretrained(folder, keep=keep, max_attenuation=None if limit > 99 else 9)
    stream = model.stream(rate)
    latency = round(stream.latency * rate)
    expected = stream.process(*channels.T)[: len(channels) - latency]
    found = found[latency:] if host is in_ffmpeg else found[: len(expected)]
    assert snr_db(expected, found) > 60


def test_a_rate_that_it_cannot_serve_is_refused(folder, tmp_path):
    source = write(tmp_path / "in.wav", windy(1), 44_100)
    done = hosted(in_ffmpeg, folder / "windfuse.so", source, tmp_path / "out.wav", 100, 0)
    assert done.returncode
    assert "must be 16000 or 48000, got 44100" in done.stderr


@pytest.mark.parametrize(("compiler", "cause"), [("no-such-cc", "set CC"), ("false", "failed")])
def test_without_a_compiler_nothing_is_written(compiler, cause, folder, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    cli("export", "--format", "ladspa", "--model", folder).assert_refused(cause)
    assert not list(tmp_path.iterdir())
