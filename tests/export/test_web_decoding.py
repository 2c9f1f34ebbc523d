"""The page keeps a file's sound and its timing, or says what is missing."""

import base64
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from browsing import chromium, firefox, served, sound_server
from footage import ffmpeg
from windfuse_torch.export.web import SITE

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program"),
]
# Six seconds of faint noise, with a loud beep from 5 s.
SOUND = "-f lavfi -i aevalsrc='0.02*random(0)+0.7*sin(6000*t)*between(t,5,5.2)':d=6:s=48000"
PICTURE = "-f lavfi -i testsrc=d=8:s=32x32"
TYPES = ["m4a", "aac", "webm", "mp3", "ogg", "opus"]
COMMAND = "“windfuse enhance”"


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def run(request, tmp_path_factory):
    """Evaluates an expression in which `module` is one of the site's, and `bytes` are given."""
    profile = tmp_path_factory.mktemp(request.param)
    with served(SITE) as address:
        if request.param == "chromium":
            with chromium(profile) as browser:
                yield runner(browser, address)
        else:
            with sound_server(44_100, 16_000) as sound, firefox(profile, sound) as browser:
                yield runner(browser, address)


def runner(browser, address):
    browser.open(f"{address}index.html")
    return lambda name, content, expression: browser.run(
        f"var bytes = Uint8Array.from(atob('{base64.b64encode(content).decode()}'), "
        f"(each) => each.charCodeAt()); import('./{name}.js').then((module) => {expression})"
    )


def decoded(run, content):
    """Return the seconds, the time of the last beep's end, the channels and the losses."""
    return run(
        "decoding",
        content,
        """module.decode(new Blob([bytes])).then(({ sound, losses }) => [
            sound.duration,
            sound.getChannelData(0).findLastIndex((x) => x > 0.4) / sound.sampleRate,
            sound.numberOfChannels,
            losses.join(" "),
        ], () => [0, 0, 0, "refused"])""",
    )


def made(folder, flags, name):
    ffmpeg(folder, f"{flags} {name}")
    return (folder / name).read_bytes()


@pytest.mark.parametrize("suffix", [*TYPES, "flac", "mov"])
def test_a_whole_file_has_no_losses(run, suffix, tmp_path):
    seconds, beep, _, losses = decoded(run, made(tmp_path, SOUND, f"a.{suffix}"))
    assert ([seconds, beep], losses) == (pytest.approx([6, 5.2], abs=0.05), "")


@pytest.mark.parametrize("suffix", TYPES)
def test_damage_keeps_the_timing_or_is_named(run, suffix, tmp_path):
    content = bytearray(made(tmp_path, SOUND, f"a.{suffix}"))
    content[len(content) // 2 : len(content) // 2 + 2000] = bytes(2000)
    seconds, beep, _, losses = decoded(run, content)
    assert COMMAND in losses or (suffix, losses) == ("m4a", "refused")
    # In these two, it is up to the browser whether it goes on after the damage.
    if suffix not in ("m4a", "webm") or "is damaged" in losses:
        assert [seconds, beep] == pytest.approx([6, 5.2], abs=0.1)
    elif losses != "refused":
        assert float(losses.split()[5]) == pytest.approx(6 - seconds, abs=0.15)


@pytest.mark.parametrize("suffix", ["mp4", "webm"])
def test_sound_that_starts_late_fits_its_picture(run, suffix, tmp_path):
    content = made(tmp_path, f"{PICTURE} -itsoffset 1.5 {SOUND} -pix_fmt yuv420p", f"a.{suffix}")
    assert decoded(run, content) == pytest.approx([7.5, 6.7, 1, ""], abs=0.04)


@pytest.mark.parametrize("suffix", ["m4a", "webm"])
def test_a_gap_stays_a_gap(run, suffix, tmp_path):
    content = made(tmp_path, f"{SOUND} -af aselect='not(between(t,2,4))'", f"a.{suffix}")
    assert decoded(run, content) == pytest.approx([6, 5.2, 1, ""], abs=0.04)


@pytest.mark.parametrize("suffix", ["mp3", "aac", "ogg"])
def test_joined_files_follow_one_another(run, suffix, tmp_path):
    first = made(tmp_path, f"{SOUND} -ar 32000", f"a.{suffix}")
    second = made(tmp_path, f"{SOUND} -ac 2", f"b.{suffix}")
    assert decoded(run, first + second) == pytest.approx([12, 11.2, 2, ""], abs=0.1)


@pytest.mark.parametrize("suffix", ["m4a", "webm", "ogg"])
def test_a_second_track_is_named(run, suffix, tmp_path):
    losses = decoded(run, made(tmp_path, f"{SOUND} -map 0 -map 0", f"a.{suffix}"))[-1]
    assert f"only one of its 2 sound tracks. The command {COMMAND}" in losses


@pytest.mark.parametrize("suffix", ["m4a", "webm", "mp3", "ogg"])
def test_any_damage_gives_a_timeline(run, suffix, tmp_path):
    whole = made(tmp_path, f"{SOUND} -t 0.3", f"a.{suffix}")
    places = st.integers(0, len(whole))

    @settings(max_examples=40)
    @given(places, st.binary(max_size=40), places)
    def check(place, junk, end):
        content = (whole[:place] + junk + whole[place + len(junk) :])[: end or None]
        assert run("timeline", content, "module.readTimeline(bytes).parts.length") > 0

    check()
