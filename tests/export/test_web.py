"""The exported site, in Chromium, against the Python stream."""

import base64
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from browsing import chromium, served
from support import RATE, calm, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.simulation import simulate_wind

FILES = {"index.html", "page.css", "page.js", "sound.js", "windfuse.js", "windfuse.wasm"}
MARKUP = "<img src=x onerror=alert(1)> &amp; 风"
HELPERS = """
var $ = (id) => document.getElementById(id);
var packed = (buffer) => new Promise((resolve) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1]);
    reader.readAsDataURL(new Blob([buffer]));
});
// Remembers each node that is connected, so that a test can listen to it.
var nodes = [], connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (to) { nodes.push(this); return connect.call(this, to) };
var tap = (node) => {
    const analyser = connect.call(node, new AnalyserNode(node.context, { fftSize: 32768 }));
    const samples = new Float32Array(32768);
    return () => (analyser.getFloatTimeDomainData(samples), Math.hypot(...samples));
};
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("ziglang")
    folder = tmp_path_factory.mktemp("site")
    assert main(["export", "--format", "web", "-o", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def opened(site, tmp_path_factory):
    """The fake microphone hears only wind."""
    folder = tmp_path_factory.mktemp("chromium")
    wind = write(folder / "wind.wav", 0.03 * simulate_wind(4 * RATE, 0)[None], 48_000)
    fake = "--use-fake-device-for-media-stream", f"--use-file-for-fake-audio-capture={wind}"
    with served(site) as address, chromium(folder, *fake) as browser:
        yield browser, address


@pytest.fixture
def page(opened):
    browser, address = opened
    browser.open(address)
    browser.run(HELPERS)
    yield browser
    assert browser.complaints() == []


def outcome(page):
    return page.until("$('progress').hidden && $('status').textContent")


def choose(page, path):
    page.run("$('status').textContent = ''")
    page.choose("#file", path)
    return outcome(page)


def set_roles(page, *roles):
    page.run(
        f"$('roles').querySelectorAll('select').forEach((e, n) => e.value = {list(roles)}[n]);"
        "$('roles').dispatchEvent(new Event('change'))"
    )
    return outcome(page)


def saved(page, folder):
    """Return (channels, time) and the rate of the file that the page offers."""
    content = page.run("fetch($('save').href).then((reply) => reply.blob()).then(packed)")
    (folder / "saved.wav").write_bytes(base64.b64decode(content))
    audio, rate = soundfile.read(folder / "saved.wav", dtype="float32", always_2d=True)
    return torch.from_numpy(audio.T), rate


def stored(path):
    return torch.from_numpy(soundfile.read(path, dtype="float32", always_2d=True)[0].T.copy())


def streamed(acoustic, contact, rate, others=None, **options):
    """The page runs the end out with silence."""
    stream, samples = WindFuse.from_pretrained(**options).stream(rate), len(acoustic)
    acoustic, contact, others = (
        each if each is None else torch.nn.functional.pad(each, (0, rate // 8))
        for each in (acoustic, contact, others)
    )
    extra = {} if others is None else {"others": others}
    return stream.process(acoustic, contact, **extra)[:samples]


def test_the_site_is_small_and_loads_only_itself(site, page):
    assert {path.name for path in site.iterdir()} == FILES
    assert (site / "windfuse.wasm").stat().st_size < 2_000_000
    page.run("import('./windfuse.js').then((module) => module.load()).then(() => 0)")
    assert set(page.fetched()) == FILES - {"index.html"} | {""}


def test_a_missing_compiler_or_an_earlier_export_gets_one_line(site, cli, monkeypatch):
    cli("export", "--format", "web", "-o", site).assert_refused("--overwrite")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    cli("export", "--format", "web").assert_refused('".[web]"')
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("name", "rate"), [("a.wav", 16_000), ("a.flac", 44_100)])
def test_a_mono_file_matches_python_at_its_own_rate(page, tmp_path, name, rate):
    path = write(tmp_path / name, 0.5 * windy(1)[:1], rate)
    assert choose(page, path).startswith(f"Cleaned {name}: 0:01")
    assert page.run("$('roles').hidden")
    (speech,), found_rate = saved(page, tmp_path)
    assert found_rate == rate
    assert snr_db(streamed(stored(path)[0], torch.zeros(rate), rate), speech) > 40


def test_the_roles_choose_the_sensor(page, tmp_path):
    path = write(tmp_path / "a.wav", 0.5 * windy(1).flip(0), subtype="PCM_24")
    choose(page, path)
    assert "only one channel" in set_roles(page, "contact", "contact")
    assert "must be a microphone" in set_roles(page, "contact", "unused")
    assert page.run("$('result').hidden")
    set_roles(page, "contact", "microphone")
    (speech,), _ = saved(page, tmp_path)
    assert snr_db(streamed(*stored(path).flip(0), RATE), speech) > 40


def test_each_side_of_stereo_is_helped_by_the_other(page, tmp_path):
    winds = torch.stack([simulate_wind(RATE, seed) for seed in range(2)])
    path = write(tmp_path / "a.wav", 0.3 * calm(1)[0] + 0.02 * winds, subtype="FLOAT")
    choose(page, path)
    sides = stored(path)
    for own, other, speech in zip(sides, sides.flip(0), saved(page, tmp_path)[0], strict=True):
        assert snr_db(streamed(own, torch.zeros(RATE), RATE, other[None]), speech) > 40
        assert snr_db(streamed(own, torch.zeros(RATE), RATE), speech) < 30


@pytest.mark.parametrize("left", [0, 1])
def test_no_talker_on_a_channel_of_their_own_is_lost(page, tmp_path, left):
    voices = calm()[0].view(2, -1) * torch.tensor([[left], [1]])
    choose(page, write(tmp_path / "a.wav", voices))
    speech, _ = saved(page, tmp_path)
    torch.testing.assert_close(speech.std(-1), voices.std(-1), rtol=0.15, atol=1e-4)


def test_bad_files_get_a_message_and_names_stay_text(page, tmp_path):
    whole = write(tmp_path / "a.wav", windy(1)[:1]).read_bytes()
    for content, message in [
        (whole[:20_000], "The file is cut off"),
        (b"", "it is empty"),
        (b"fLaC", "no sound that this browser can read"),
        (whole[:44], "it is damaged"),
        (b"Dear diary", "no sound that this browser can read"),
    ]:
        path = tmp_path / f"{MARKUP}{len(content)}.wav"
        path.write_bytes(content)
        said = choose(page, path)
        assert path.name in said
        assert message in said
        assert page.run("$('result').hidden") == ("cut off" not in message)
    assert page.run("document.images.length") == 0


def test_a_dropped_file_plays_by_keyboard_and_fits_a_phone(page, tmp_path):
    path = write(tmp_path / "ride.1.wav", 0.2 * windy(4, -10)[:1])
    page.resize(320)
    page.run(
        "var shares = new Set();"
        "new MutationObserver(() => shares.add($('progress').value))"
        ".observe($('progress'), {attributes: true})"
    )
    data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        page.call("Input.dispatchDragEvent", type=kind, x=100, y=100, data=data)
    assert outcome(page).startswith("Cleaned")
    assert page.run("shares.size") > 5
    assert page.run("document.documentElement.scrollWidth") <= 320
    assert page.run("$('save').download") == "ride.1_enhanced.wav"
    before, after = page.run(
        "[...document.querySelectorAll('canvas')].map((each) => each.getContext('2d')"
        ".getImageData(0, 170, 800, 20).data.reduce((sum, x, n) => sum + (n % 4 ? 0 : x), 0))"
    )
    assert 0 < after < 0.7 * before  # The rumble is gone from the picture.

    def tab():
        page.press("Tab", 9)
        return page.run("document.activeElement.id")

    assert [tab() for _ in range(3)] == ["file", "position", "play"]
    page.press("Enter", 13)
    gains = "nodes.filter((each) => each.gain).map((each) => Math.round(each.gain.value)).join()"
    page.until(f"{gains} == '0,1' && $('position').value > 0")
    assert tab() == "after"
    page.press("ArrowLeft", 37)
    page.until(f"{gains} == '1,0'")
    assert page.run("$('play').textContent") == "Pause"
    assert [tab() for _ in range(2)] == ["save", "live"]


def test_the_worklet_matches_python_with_its_settings(page, site):
    path = write(site / "pair.wav", 0.5 * windy(1), 48_000, subtype="FLOAT")
    options = {"microphones": [0], "contact": 1, "keep": "wearer", "maxAttenuation": 20}
    late, refusal, content = page.run(
        f"""(async () => {{
            const {{ createNode }} = await import("./windfuse.js");
            const context = new OfflineAudioContext(1, 48000, 48000);
            const bytes = await (await fetch("pair.wav")).arrayBuffer();
            const buffer = await context.decodeAudioData(bytes);
            const refusal = await createNode(context, {{ keep: "dogs" }}).catch(String);
            const node = await createNode(context, {json.dumps(options)});
            const source = new AudioBufferSourceNode(context, {{ buffer }});
            source.connect(node).connect(context.destination);
            source.start();
            const sound = await context.startRendering();
            return [node.latency, refusal, await packed(sound.getChannelData(0))];
        }})()"""
    )
    expected = streamed(*stored(path), 48_000, keep="wearer", max_attenuation=20)
    path.unlink()
    found = np.frombuffer(base64.b64decode(content), np.float32)[round(48_000 * late) :]
    assert snr_db(expected[: len(found)], torch.tensor(found)) > 40
    assert 'cannot keep "dogs"' in refusal


def test_the_button_cleans_the_unprocessed_microphone(page):
    def click(setting):
        page.call("Browser.setPermission", permission={"name": "microphone"}, setting=setting)
        page.run("$('live-status').textContent = ''; $('live').click()")
        return page.until("!$('live').ariaBusy && $('live-status').textContent")

    assert "permission was refused" in click("denied")
    assert click("granted").startswith("Listening")
    page.run("var [track] = nodes[0].mediaStream.getTracks(), [heard, cleaned] = nodes.map(tap)")
    settings = page.run("track.getSettings()")
    switches = "echoCancellation", "noiseSuppression", "autoGainControl"
    assert [settings[each] for each in switches] == [False] * 3
    page.until("nodes[0].context.currentTime > 1.5")
    heard, cleaned = page.run("[heard(), cleaned()]")
    assert 0 < cleaned < 0.3 * heard
    page.run("$('live').click()")
    assert page.run("track.readyState") == "ended"
