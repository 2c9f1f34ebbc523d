"""The exported site, in Chromium and Firefox, against the Python stream."""

import base64
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from browsing import chromium, firefox, served, sound_server
from support import RATE, ROOT, calm, snr_db, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.cli.main import main
from windfuse_torch.simulation import simulate_wind

pytestmark = pytest.mark.slow  # Zig takes a minute to build its C library.
in_both_browsers = pytest.mark.parametrize("page", ["chromium", "firefox"], indirect=True)
SCRIPTS = (
    "bytes controls decoding frames microphone page player sound timeline truncation windfuse"
).split()
BACKGROUND = "windfuse-background.wasm"
FILES = {"index.html", "page.css", "windfuse.wasm", *(f"{name}.js" for name in SCRIPTS)}
OWN_COMBINER = ROOT / "tests/release/0.3.0/combiner.safetensors"
MARKUP = "<img src=x onerror=alert(1)> &amp; 风"
HELPERS = """
var $ = (id) => document.getElementById(id);
var sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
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
def address(site):
    with served(site) as address:
        yield address


@pytest.fixture(scope="module")
def in_chromium(tmp_path_factory):
    """Its fake microphone hears only wind."""
    folder = tmp_path_factory.mktemp("chromium")
    wind = write(folder / "wind.wav", 0.03 * simulate_wind(4 * RATE, 0)[None], 48_000)
    fake = "--use-fake-device-for-media-stream", f"--use-file-for-fake-audio-capture={wind}"
    with chromium(folder, *fake) as browser:
        yield browser


@pytest.fixture(scope="module")
def in_firefox(tmp_path_factory):
    """Its speakers run at 44.1 kHz, and its microphone at 16 kHz."""
    with (
        sound_server(44_100, 16_000) as sound_address,
        firefox(tmp_path_factory.mktemp("firefox"), sound_address) as browser,
    ):
        yield browser


@pytest.fixture
def page(request, address):
    """The page in Chromium, or in the browser that the test's parameter names."""
    browser = request.getfixturevalue(f"in_{getattr(request, 'param', 'chromium')}")
    browser.open(address)
    browser.run(HELPERS)
    yield browser
    assert browser.complaints() == []


def outcome(page):
    return page.until("$('job').hidden && $('status').textContent")


def choose(page, path):
    page.run("$('status').textContent = ''")
    page.choose("#file", path)
    return outcome(page)


def change(page, name, *values):
    """Set the recording's controls of this name, and return what the page then says."""
    page.run(
        f"var controls = $('settings').querySelectorAll('[name={name}]');"
        f"controls.forEach((each, n) => each.value = each.checked = {json.dumps(values)}[n]);"
        "controls[0].dispatchEvent(new Event('change', { bubbles: true }))"
    )
    return outcome(page)


def with_module(page, body):
    """Run the body of an async function in which the module is `windfuse`."""
    return page.run(f"import('./windfuse.js').then(async (windfuse) => {{ {body} }})")


def saved(page, folder):
    """Return (channels, time) and the rate of the file that the page offers."""
    content = page.run("fetch($('save').href).then((reply) => reply.blob()).then(packed)")
    (folder / "saved.wav").write_bytes(base64.b64decode(content))
    audio, rate = soundfile.read(folder / "saved.wav", dtype="float32", always_2d=True)
    return torch.from_numpy(audio.T), rate


def stored(path):
    return torch.from_numpy(soundfile.read(path, dtype="float32", always_2d=True)[0].T.copy())


def streamed(acoustic, contact, rate, others=None, model=None, **options):
    """The page runs the end out with silence."""
    stream, samples = WindFuse.from_pretrained(model, **options).stream(rate), len(acoustic)
    acoustic, contact, others = (
        each if each is None else torch.nn.functional.pad(each, (0, rate // 8))
        for each in (acoustic, contact, others)
    )
    extra = {} if others is None else {"others": others}
    return stream.process(acoustic, contact, **extra)[:samples]


def test_the_site_is_small_and_loads_only_itself(site, page):
    assert {path.name for path in site.iterdir()} == FILES | {BACKGROUND}
    assert max(path.stat().st_size for path in site.iterdir()) < 2_000_000
    page.run("import('./windfuse.js').then((module) => module.load()).then(() => 0)")
    assert set(page.fetched()) == FILES - {"index.html"} | {""}


def test_a_missing_compiler_or_an_earlier_export_gets_one_line(site, cli, monkeypatch):
    cli("export", "--format", "web", "-o", site).assert_refused("--overwrite")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    cli("export", "--format", "web").assert_refused('".[web]"')
    assert not list(Path().iterdir())


@in_both_browsers
@pytest.mark.parametrize(("name", "rate"), [("a.wav", 16_000), ("a.flac", 44_100)])
def test_a_mono_file_matches_python_at_its_own_rate(page, tmp_path, name, rate):
    path = write(tmp_path / name, 0.5 * windy(1)[:1], rate)
    assert choose(page, path).startswith(f"Cleaned {name}: 0:01")
    assert (
        page.run("[...document.querySelectorAll('.roles, .combine')].some((e) => e.offsetHeight)")
        is False
    )
    (speech,), found_rate = saved(page, tmp_path)
    assert found_rate == rate
    assert snr_db(streamed(stored(path)[0], torch.zeros(rate), rate), speech) > 40


def test_the_roles_choose_the_sensor(page, tmp_path):
    path = write(tmp_path / "a.wav", 0.5 * windy(1).flip(0), subtype="PCM_24")
    choose(page, path)
    assert "must be a microphone" in change(page, "role", "contact", "unused")
    change(page, "role", "contact", "microphone")
    (speech,), _ = saved(page, tmp_path)
    assert snr_db(streamed(*stored(path).flip(0), RATE), speech) > 40


@in_both_browsers
def test_stereo_is_combined_only_on_request(page, tmp_path):
    winds = torch.stack([simulate_wind(2 * RATE, seed) for seed in range(2)])
    voices = calm(2)[0]
    path = write(tmp_path / "a.wav", 0.3 * voices + 0.01 * winds, subtype="FLOAT")
    sides, silence = stored(path), torch.zeros(2 * RATE)
    pairs = zip(sides, sides.flip(0), strict=True)
    combined = torch.stack([streamed(own, silence, RATE, other[None]) for own, other in pairs])
    alone = torch.stack([streamed(own, silence, RATE) for own in sides])
    assert snr_db(alone, combined) < 35
    choose(page, path)
    assert snr_db(alone, saved(page, tmp_path)[0]) > 40
    by_default = with_module(
        page,
        f"""const sound = new OfflineAudioContext(1, 1, 16000).createBuffer(2, 8000, 16000);
        {json.dumps(sides[:, :8000].tolist())}.forEach((x, n) => sound.getChannelData(n).set(x));
        return [...(await windfuse.enhance(sound)).getChannelData(0).subarray(0, 6000)];""",
    )
    assert snr_db(alone[0, :6000], torch.tensor(by_default)) > 40
    change(page, "combine", True)
    assert snr_db(combined, saved(page, tmp_path)[0]) > 40


@in_both_browsers
def test_an_infinite_sample_is_named_and_the_earlier_result_stays(page, tmp_path):
    choose(page, write(tmp_path / "first.wav", 0.5 * windy(1)[:1]))
    samples = windy(2)[0].clone()
    samples[RATE] = torch.inf
    soundfile.write(tmp_path / "a.wav", samples.numpy(), RATE, "FLOAT")
    assert "NaN or infinite samples at 1.00 s" in choose(page, tmp_path / "a.wav")
    page.run("$('play').click()")
    assert page.run("nodes.find((each) => each.buffer).buffer.length") == RATE
    assert saved(page, tmp_path)[0].shape == (1, RATE)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("stream.process(samples, [samples])", "TypeError: inputs must be a list"),
        ("stream.process([0.1, 0.2], [samples])", "TypeError: inputs must be a list"),
        ("stream.process([samples], samples)", "TypeError: outputs must be a list"),
        ("stream.process([samples], [])", "RangeError: outputs must have a channel"),
        ("await windfuse.enhance(samples)", "TypeError: enhance takes an AudioBuffer"),
    ],
)
def test_bare_samples_are_no_list_of_channels(page, call, error):
    assert with_module(
        page,
        f"""const samples = new Float32Array(128);
        const stream = new windfuse.Stream(await windfuse.load(), 16000);
        try {{ {call}; return "accepted" }} catch (error) {{ return String(error) }}""",
    ).startswith(error)


@pytest.mark.parametrize("left", [0, 1])
def test_no_talker_on_a_channel_of_their_own_is_lost(page, tmp_path, left):
    voices = calm()[0].view(2, -1) * torch.tensor([[left], [1]])
    choose(page, write(tmp_path / "a.wav", voices))
    speech, _ = saved(page, tmp_path)
    torch.testing.assert_close(speech.std(-1), voices.std(-1), rtol=0.15, atol=1e-4)


@in_both_browsers
def test_bad_files_get_a_message_and_names_stay_text(page, tmp_path):
    header = write(tmp_path / "a.wav", windy(1)[:1]).read_bytes()[:44]
    for content in [b"", b"fLaC", header, b"Dear diary"]:
        path = tmp_path / f"{MARKUP}{len(content)}.wav"
        path.write_bytes(content)
        cause = "it is damaged" if content else "it is empty"
        assert choose(page, path).startswith(f"Cannot open {path.name}: {cause}")
        assert page.run("$('result').hidden")
    assert page.run("document.images.length") == 0


@pytest.mark.parametrize(
    ("page", "suffix"),
    [
        *(("chromium", suffix) for suffix in ["wav", "flac", "mp3", "ogg", "opus"]),
        *(("firefox", suffix) for suffix in ["wav", "mp3", "ogg", "opus"]),  # It refuses such FLAC.
    ],
    indirect=["page"],
)
def test_the_first_half_of_a_file_gets_a_warning(page, tmp_path, suffix):
    encoding = {"format": "OGG", "subtype": "OPUS"} if suffix == "opus" else {}
    path = write(tmp_path / f"a.{suffix}", 0.3 * windy(6)[:1], **encoding)
    assert choose(page, path).endswith("kHz.")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert choose(page, path).endswith("The file is cut off, so its end is missing.")


@in_both_browsers
def test_the_result_outlasts_a_bad_file_bad_roles_and_a_cancelled_job(page, tmp_path):
    def state():
        roles = "[...$('settings').querySelectorAll('[name=role]')].map((each) => each.value)"
        return page.run(f"[$('result').hidden, $('save').href, $('save').download, {roles}]")

    choose(page, write(tmp_path / "first.wav", 0.5 * windy(1)))
    change(page, "role", "microphone", "contact")
    before, speech = state(), saved(page, tmp_path)[0]
    (tmp_path / "bad.wav").write_text("Dear diary")
    assert choose(page, tmp_path / "bad.wav").endswith("the earlier result, of first.wav.")
    assert state() == before

    page.choose("#file", write(tmp_path / "long.wav", 0.5 * windy(1)[:1].tile(600)))
    page.until("$('progress').value > 0 && !$('job').hidden")
    page.run("$('cancel').click()")
    assert outcome(page).startswith("Cancelled.")
    share = page.run("$('progress').value")
    assert page.run("sleep(300).then(() => $('progress').value)") == share < 1
    assert state() == before

    assert "only one channel" in change(page, "role", "contact", "contact")
    assert state()[:3] == before[:3]
    assert change(page, "role", "microphone", "contact").startswith("Cleaned first.wav")
    assert torch.equal(saved(page, tmp_path)[0], speech)


def test_the_wearer_is_kept_with_a_sensor_and_warned_of_without(page, tmp_path):
    path = write(tmp_path / "a.wav", 0.5 * windy(1), subtype="FLOAT")
    choose(page, path)
    assert change(page, "keep", "wearer").endswith("so all voices are kept.")
    assert change(page, "role", "microphone", "contact").endswith("kHz.")
    assert snr_db(streamed(*stored(path), RATE, keep="wearer"), saved(page, tmp_path)[0][0]) > 40


@in_both_browsers
def test_the_page_keeps_the_background_at_its_own_rate(page, tmp_path):
    treble = 0.002 * torch.randn(48_000)
    path = write(tmp_path / "a.wav", 0.5 * windy(1)[:1], 48_000, subtype="FLOAT")
    soundfile.write(path, (stored(path)[0] + treble).numpy(), 48_000, "FLOAT")
    choose(page, path)
    assert change(page, "keep", "background").endswith("kHz.")
    expected = streamed(stored(path)[0], 0 * treble, 48_000, keep="background")
    assert snr_db(expected, saved(page, tmp_path)[0][0]) > 40


def test_wind_alone_points_to_the_background_which_only_then_is_fetched(page, tmp_path):
    path = write(tmp_path / "a.wav", 0.05 * simulate_wind(4 * RATE, 0)[None], subtype="FLOAT")
    assert choose(page, path).endswith("To remove the wind alone, keep voices and background.")
    assert BACKGROUND not in page.fetched()
    change(page, "keep", "background")
    change(page, "keep", "background")
    assert page.fetched().count(BACKGROUND) == 1


def test_a_stream_refuses_what_its_bytes_cannot_keep(page):
    refused = with_module(
        page,
        """const refuses = (bytes) => (keep) => {
            try { new windfuse.Stream(bytes, 16000, { keep, contact: 1 }) }
            catch (error) { return error instanceof RangeError }
        };
        const modules = await Promise.all([windfuse.load(), windfuse.load("background")]);
        return modules.map((bytes) => windfuse.KEEP.filter(refuses(bytes)));""",
    )
    assert refused == [["background"], ["voices", "wearer"]]


@pytest.mark.parametrize(
    ("flags", "keep", "choices"),
    [
        (["--keep", "background"], "background", ["background"]),
        (["--model", "small", "--keep", "wearer"], "wearer", ["wearer", "voices"]),
    ],
)
def test_one_network_offers_what_it_serves(site, in_chromium, cli, tmp_path, flags, keep, choices):
    """It has the user's own combiner, too."""
    assert cli("export", "--format", "web", "--model", OWN_COMBINER, *flags).status == 0
    assert {path.name for path in (tmp_path / "windfuse_web").iterdir()} == FILES
    channels = torch.cat([windy(1), windy(1, 10)[:1]]) / 2
    page = in_chromium
    with served(tmp_path / "windfuse_web") as address:
        page.open(address)
        page.run(HELPERS)
        offered = page.run("[...document.querySelector('[name=keep]').options].map((e) => e.value)")
        assert sorted(offered) == sorted(choices)
        choose(page, write(tmp_path / "a.wav", channels, subtype="FLOAT"))
        change(page, "role", "microphone", "contact", "microphone")
        change(page, "combine", True)
        speech = saved(page, tmp_path)[0][0]
    model = [OWN_COMBINER, *["small"] * ("small" in flags)]
    expected = streamed(*channels[:2], RATE, channels[2:], model, keep=keep)
    assert snr_db(expected, speech) > 40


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
        return page.run("document.activeElement.id || document.activeElement.name")

    assert [tab() for _ in range(4)] == ["file", "keep", "position", "play"]
    page.press("Enter", 13)
    gains = "nodes.filter((each) => each.gain).map((each) => Math.round(each.gain.value)).join()"
    page.until(f"{gains} == '0,1' && $('position').value > 0")
    assert tab() == "after"
    page.press("ArrowLeft", 37)
    page.until(f"{gains} == '1,0'")
    assert page.run("$('play').textContent") == "Pause"
    assert [tab() for _ in range(2)] == ["save", "live"]


@in_both_browsers
def test_the_worklet_matches_python_with_its_settings(page, site):
    path = write(site / "pair.wav", 0.5 * windy(1), 48_000, subtype="FLOAT")
    options = {"microphones": [0], "contact": 1, "keep": "wearer", "maxAttenuation": 20}
    late, content = page.run(
        f"""(async () => {{
            const {{ createNode }} = await import("./windfuse.js");
            const context = new OfflineAudioContext(1, 48000, 48000);
            const bytes = await (await fetch("pair.wav")).arrayBuffer();
            const buffer = await context.decodeAudioData(bytes);
            const node = await createNode(context, {json.dumps(options)});
            const source = new AudioBufferSourceNode(context, {{ buffer }});
            source.connect(node).connect(context.destination);
            source.start();
            const sound = await context.startRendering();
            return [node.latency, await packed(sound.getChannelData(0))];
        }})()"""
    )
    expected = streamed(*stored(path), 48_000, keep="wearer", max_attenuation=20)
    path.unlink()
    found = np.frombuffer(base64.b64decode(content), np.float32)[round(48_000 * late) :]
    assert snr_db(expected[: len(found)], torch.tensor(found)) > 40


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"maxAtenuation": 12}, 'no option "maxAtenuation"'),
        ({"microphones": 1}, "a list of channels"),
        ({"microphones": []}, "at least one"),
        ({"microphones": [0.5]}, "whole number"),
        ({"microphones": [0], "contact": -1}, "whole number"),
        ({"microphones": [0], "contact": 0}, "only one role"),
        ({"contact": 32}, "no channel 32"),
        ({"combine": "no"}, "true or false"),
        ({"keep": "dogs"}, 'cannot keep "dogs"'),
        ({"maxAttenuation": -3}, "0 dB or more"),
        ({"maxAttenuation": False}, "got the boolean false"),
        ({"maxAttenuation": "12"}, "got the string 12"),
        ({"maxAttenuation": "much"}, "0 dB or more"),
    ],
)
def test_a_bad_option_throws_a_range_error(page, options, cause):
    errors = with_module(
        page,
        f"""const context = new OfflineAudioContext(1, 128, 16000);
        const sound = context.createBuffer(2, 128, 16000), options = {json.dumps(options)};
        const calls = [windfuse.createNode(context, options), windfuse.enhance(sound, options)];
        return Promise.all(calls.map((call) => call.then(() => "accepted", String)));""",
    )
    for error in errors:
        assert error.startswith("RangeError")
        assert cause in error


@in_both_browsers
@pytest.mark.parametrize(
    ("options", "expected"),
    [({"microphones": [5]}, [5]), ({"contact": 7}, [7]), ({"contact": 1}, [])],
)
def test_a_channel_that_never_arrives_is_reported_once(page, options, expected):
    """The source starts late and ends early, which is no fault."""
    errors = with_module(
        page,
        f"""const context = new OfflineAudioContext(1, 8000, 16000), errors = [];
        const buffer = context.createBuffer(2, 2000, 16000);
        buffer.getChannelData(0).fill(0.1);
        const node = await windfuse.createNode(context, {json.dumps(options)});
        node.addEventListener("error", (event) => {{
            event.preventDefault();
            errors.push(String(event.error));
        }});
        const source = new AudioBufferSourceNode(context, {{ buffer }});
        source.connect(node).connect(context.destination);
        source.start(0.1);
        await context.startRendering();
        while (errors.length < {len(expected)}) await sleep(20);
        return sleep(200).then(() => errors);""",
    )
    assert errors == [f"RangeError: the input has no channel {n}; its last is 1" for n in expected]


@in_both_browsers
def test_a_closed_node_is_called_no_more(page, site):
    # A second processor in the same worklet counts the frames that streams are given.
    (site / "counter.js").write_text(
        """import { Stream } from "./windfuse.js";
        let calls = 0;
        const process = Stream.prototype.process;
        Stream.prototype.process = function (...all) { calls++; process.apply(this, all) };
        registerProcessor("counter", class extends AudioWorkletProcessor {
            constructor() { super(); this.port.onmessage = () => this.port.postMessage(calls) }
            process() { return true }
        });"""
    )
    while_open, once_closed = with_module(
        page,
        """const context = new AudioContext(), node = await windfuse.createNode(context);
        await context.audioWorklet.addModule("counter.js");
        const { port } = new AudioWorkletNode(context, "counter");
        const count = async () => {
            const end = context.currentTime + 0.2;
            while (context.currentTime < end) await sleep(20);
            port.postMessage(null);
            return new Promise((resolve) => (port.onmessage = ({ data }) => resolve(data)));
        };
        const growth = async () => -(await count()) + (await count());
        node.connect(context.destination);
        const whileOpen = await growth();
        node.close();
        node.connect(context.destination);
        return Promise.all([whileOpen, await growth()]).finally(() => context.close());""",
    )
    (site / "counter.js").unlink()
    assert while_open > 0 == once_closed


@pytest.mark.parametrize("page", ["firefox"], indirect=True)
def test_the_microphone_runs_at_the_rate_of_the_device(page):
    page.run("$('live').click()")
    assert page.until("!$('live').ariaBusy && $('live-status').textContent").startswith("Listening")
    assert page.run("nodes[0].context.sampleRate") == 44_100
    page.run("var [heard, cleaned] = nodes.map(tap)")
    page.until("heard() > 0 && cleaned() > 0")
    page.run("$('live').click()")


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
