import io
import os
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.image import imread

from support import RATE, calm, read, write
from windfuse_torch.reporting.figures import spectrogram_images
from windfuse_torch.reporting.page import Example, write_page
from windfuse_torch.reporting.tables import printable

MARKUP = "<img src=x.png onerror=\"document.title='ran'\"> &amp; $^$ é"
LISTEN = """Promise.all([...document.querySelectorAll("audio")].map(async player => {
    const bytes = Uint8Array.from(atob(player.src.split(",")[1]), each => each.charCodeAt(0));
    const sound = await new OfflineAudioContext(1, 1, 16000).decodeAudioData(bytes.buffer);
    await player.play();
    player.pause();
    const samples = [...sound.getChannelData(0).slice(8000, 9000)];
    return {name: player.ariaLabel, seconds: player.duration, samples};
}))"""


def texts(browser, selector):
    return browser.run(f"[...document.querySelectorAll('{selector}')].map(e => e.textContent)")


def assert_whole_and_closed(browser, pictures):
    widths = browser.run("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == pictures
    assert min(widths) > 50
    for width in (1280, 360):
        browser.resize(width)
        assert browser.run("document.documentElement.scrollWidth") <= width
    assert (browser.fetched(), browser.complaints()) == (["report.html"], [])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse these file names")
@pytest.mark.slow
def test_a_sweeps_page_in_a_browser(browser, cli, tmp_path):
    plain = write(tmp_path / "a.wav", calm(1))
    for folder in ("pairs", "$^$"):
        Path(folder).mkdir()
    os.link(plain, f"pairs/{MARKUP}.wav")
    os.link(plain, os.fsdecode(b"$^$/caf\xe9.wav"))
    for folder, snr in (("pairs", -5), ("$^$", 5)):
        cli(
            "sweep", "method=mvdr", "mos=false", f"data={folder}", f"snr={snr}", f"output=run/{snr}"
        )
    result = cli("report", "run")
    assert result.status == 0, result.err
    Path("run/report.html").rename("report.html")  # Away from the figures and the jobs.
    browser.open("report.html")
    assert browser.run("document.title") == "Sweep report"
    assert set(texts(browser, "h3")) == {f"./pairs/{MARKUP}.wav", r"./$^$/caf\xe9.wav"}
    cells = texts(browser, "th, td")
    assert len(cells) == 3 * 8 + 5 * 7  # The gains, and the scores under the noisy ones.
    assert " ".join(cells[:24]) in " ".join(result.out.split())
    players = [(each["name"], each["seconds"]) for each in browser.run(LISTEN)]
    assert players == 2 * [("Noisy", 1), ("Enhanced", 1), ("Clean", 1)]
    assert_whole_and_closed(browser, pictures=1 + 6)


@pytest.mark.slow
def test_the_demos_players_play_the_demos_files(browser, cli):
    assert cli("demo", "--method", "mvdr", "-o", "demo").status == 0
    browser.open("demo/report.html")
    players = browser.run(LISTEN)
    heard = torch.tensor([each["samples"] for each in players])
    files = torch.stack([read(f"demo/{each['name'].lower()}.wav") for each in players])
    expected = 0.9 * files[:, 8000:9000] / files.abs().max()
    torch.testing.assert_close(heard, expected, atol=2e-4, rtol=0)
    assert "SI-SDR" in texts(browser, "td")
    assert_whole_and_closed(browser, pictures=1 + 3)


def test_the_browser_would_notice_a_fetch(browser, tmp_path):
    (tmp_path / "open.html").write_text(MARKUP, "utf-8")
    browser.open(tmp_path / "open.html")
    assert browser.fetched() == ["open.html", "x.png"]
    assert browser.run("document.title") == "ran"
    assert browser.complaints()


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_bytes().decode("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, [name for name, _ in attributes]))

    def handle_data(self, data):
        self.texts.append(data)


@given(st.text("<>&\"'/!-=a \n\0\u202e\udce9\ud800é", min_size=1))
@example("</title></h3><script>")
def test_any_name_stays_text(tmp_path, name):
    def page(text):
        (tmp_path / "figure.png").touch()
        sound = Example(text, text, torch.zeros(3, 1), [text] * 3)
        figures = {text: tmp_path / "figure.png"}
        write_page(tmp_path / "page.html", "", {text: [[text], [text]]}, [text], figures, [sound])
        return Parsed(tmp_path / "page.html")

    odd = page(f"[{name}]")
    assert odd.tags == page("plain").tags
    assert odd.texts.count(f"[{printable(name)}]") == 9
    assert printable(name).isprintable()


@pytest.mark.slow
def test_spectrograms_share_a_scale_and_put_2_khz_halfway_up():
    tone = (2 * torch.pi * 2000 * torch.arange(RATE) / RATE).sin()
    images = spectrogram_images(torch.stack([tone, 0.01 * tone]))
    loud, quiet = (imread(io.BytesIO(each), "jpeg").mean((1, 2)) for each in images)
    assert np.argmax(loud) / len(loud) == pytest.approx(0.5, abs=0.01)
    assert quiet.max() < 0.7 * loud.max()
