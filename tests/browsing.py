"""Headless Chromium and Firefox, and a server on loopback."""

import json
import os
import select
import shutil
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --mute-audio "
    "--autoplay-policy=no-user-gesture-required"
).split() + ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,  # It is to reach nothing but the test's server.
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "media.autoplay.default": 0,
    "media.navigator.permission.disabled": True,
}
PATIENCE = 120  # Seconds.
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class _Tab:
    """What the browsers share. Each has `open`, `run`, `choose` and `complaints`."""

    def until(self, condition):
        """Wait for a JavaScript expression to be true, and return its value."""
        pause = "await new Promise(resolve => setTimeout(resolve, 20))"
        return self.run(f"(async () => {{ while (!({condition})) {pause}; return {condition} }})()")


class Chromium(_Tab):
    """One tab of Chromium, driven by the DevTools protocol over a pipe."""

    def __init__(self, process):
        self.process = process
        self.unread = b""
        self.events = []
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def _receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium hangs"
            received = os.read(self.process.stdout.fileno(), 1 << 20)
            assert received, "Chromium has quit"
            self.unread += received
        message, self.unread = self.unread.split(b"\0", 1)
        return json.loads(message)

    def send(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()

    def call(self, method, **params):
        self.send(method, **params)
        while "id" not in (message := self._receive()):
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _seen(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def resize(self, width):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def open(self, path):
        address = path if str(path).startswith("http:") else Path(path).resolve().as_uri()
        self.run("0")  # Events of the page before come in first.
        self.events.clear()
        self.call("Page.navigate", url=address)
        while not self._seen("Page.loadEventFired"):
            self.events.append(self._receive())

    def run(self, script):
        reply = self.call(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def press(self, key, code):
        for kind, text in (("keyDown", {"Enter": "\r"}.get(key, "")), ("keyUp", "")):
            self.call(
                "Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code, text=text
            )

    def choose(self, selector, path):
        """Give a file to an input, as its dialogue would."""
        found = self.call("Runtime.evaluate", expression=f"document.querySelector('{selector}')")
        self.call("DOM.setFileInputFiles", files=[str(path)], objectId=found["result"]["objectId"])

    def fetched(self):
        """Return the names of the files that were asked for since `open`."""
        addresses = [each["request"]["url"] for each in self._seen("Network.requestWillBeSent")]
        return [each.rpartition("/")[2] for each in addresses if not each.startswith("data:")]

    def complaints(self):
        """Return the console's errors, among them whatever the page's policy blocked."""
        entries = [each["entry"] for each in self._seen("Log.entryAdded")]
        errors = [each["text"][:200] for each in entries if each["level"] == "error"]
        return errors + self._seen("Runtime.exceptionThrown")


class Firefox(_Tab):
    """One tab of Firefox, driven by WebDriver BiDi over a WebSocket."""

    def __init__(self, socket):
        self.socket = socket
        self.events = []
        self.call("session.new", capabilities={})
        self.call("session.subscribe", events=["log.entryAdded"])
        self.context = self.call("browsingContext.create", type="tab")["context"]

    def call(self, method, **params):
        self.socket.send(json.dumps({"id": 1, "method": method, "params": params}))
        while (message := json.loads(self.socket.recv(PATIENCE)))["type"] == "event":
            self.events.append(message["params"])
        assert message["type"] == "success", message
        return message["result"]

    def open(self, address):
        self.events.clear()
        self.call("browsingContext.navigate", context=self.context, url=address, wait="complete")

    def _evaluate(self, script):
        target = {"context": self.context}
        reply = self.call("script.evaluate", expression=script, target=target, awaitPromise=True)
        assert reply["type"] == "success", reply
        return reply["result"]

    def run(self, script):
        """Return the script's value: a number, a string, a boolean, None, or a list of these."""

        def plain(remote):
            value = remote.get("value")
            return list(map(plain, value)) if remote["type"] == "array" else value

        return plain(self._evaluate(script))

    def choose(self, selector, path):
        element = {"sharedId": self._evaluate(f"document.querySelector('{selector}')")["sharedId"]}
        self.call("input.setFiles", context=self.context, element=element, files=[str(path)])

    def complaints(self):
        return [event["text"] for event in self.events if event["level"] == "error"]


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def served(folder):
    """Yield the address of a folder."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


@contextmanager
def chromium(profile, *extra_flags):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program or os.name != "posix":
        pytest.skip("needs chromium on PATH, and a POSIX shell")
    flags = [*FLAGS, *extra_flags, f"--user-data-dir={profile}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []  # It refuses to start as root otherwise.
    # Chromium reads descriptor 3 and writes descriptor 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >&2 </dev/null', "sh", program, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield Chromium(process)
        finally:
            process.terminate()


@contextmanager
def sound_server(speaker_rate, microphone_rate):
    """Run a private PulseAudio, whose microphone gives a tone, and yield its address."""
    if not shutil.which("pulseaudio"):
        pytest.skip("needs pulseaudio on PATH")
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be short.
        socket = Path(folder, "socket")
        modules = [
            f"native-protocol-unix socket={socket} auth-anonymous=1",
            f"null-sink rate={speaker_rate}",
            f"sine-source rate={microphone_rate}",
        ]
        command = ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--disable-shm"]
        command += [f"--load=module-{each}" for each in modules]
        variables = {"PATH": os.environ["PATH"], "HOME": folder, "XDG_RUNTIME_DIR": folder}
        with subprocess.Popen(command, env=variables, **QUIET) as process:
            try:
                _wait_for(socket.exists, process)
                yield f"unix:{socket}"
            finally:
                process.kill()


def _wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, f"{process.args[0]} has quit"
        assert time.monotonic() < deadline, f"{process.args[0]} hangs"
        time.sleep(0.1)


@contextmanager
def firefox(profile, sound_address):
    """Without a sound server, Firefox starts no AudioContext."""
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if not program:
        pytest.skip("needs firefox on PATH")
    client = pytest.importorskip("websockets.sync.client")
    settings = FIREFOX_PREFERENCES.items()
    lines = [f'user_pref("{name}", {json.dumps(value)});\n' for name, value in settings]
    (profile / "user.js").write_text("".join(lines))
    command = [program, "--headless", "--no-remote", "--remote-debugging-port=0"]
    variables = os.environ | {"HOME": str(profile), "PULSE_SERVER": sound_address}
    with subprocess.Popen([*command, "--profile", profile], env=variables, **QUIET) as process:
        try:
            server = profile / "WebDriverBiDiServer.json"
            _wait_for(lambda: server.exists() and server.stat().st_size, process)
            address = f"ws://127.0.0.1:{json.loads(server.read_text())['ws_port']}/session"
            options = {"proxy": None, "max_size": None, "ping_interval": None}
            with client.connect(address, open_timeout=PATIENCE, **options) as socket:
                yield Firefox(socket)
        finally:
            process.terminate()
