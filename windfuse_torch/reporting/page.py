"""One HTML file with its pictures and sounds inside. It has no scripts, and fetches nothing."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import soundfile
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.files import write_text
from windfuse_torch.reporting.figures import RANGE_DB, spectrogram_images
from windfuse_torch.reporting.tables import Table, printable

PAGE_FILE = "report.html"
_TRACKS = ("Noisy", "Enhanced", "Clean")
_KILOHERTZ = (0.25, 1, 2, 4)
_LONGEST_TEXT = 1000
_PEAK = 0.9  # Of an example's loudest sound.
_POLICY = "default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 76rem; margin: 0 auto; padding: 0 1rem 2rem }
h2 { margin: 2rem 0 .5rem }
h3, p { margin: .3rem 0; overflow-wrap: anywhere; white-space: pre-wrap }
h3 { font-size: 1rem }
.wide { overflow-x: auto; margin: .75rem 0 }
.wide img { display: block; max-width: 100%; min-width: 40rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #8885 }
th, td { text-align: left; white-space: pre }
article { margin-top: 1rem; padding-top: .6rem; border-top: 1px solid #8885 }
.tracks { display: grid; gap: .5rem 1rem; grid-template-columns: repeat(3, minmax(0, 1fr)) }
@media (max-width: 50rem) { .tracks { grid-template-columns: minmax(0, 1fr) } }
figure { margin: 0 }
figure p { font-size: .87rem }
figcaption { font-weight: bold; margin: .2rem 0 }
.spectrogram { position: relative; padding-left: 1.9rem; font-size: .7rem; line-height: 0 }
.spectrogram img { display: block; width: 100%; height: 11rem }
.spectrogram span { position: absolute; left: 0; width: 1.7rem; text-align: right }
audio { display: block; width: 100%; height: 2.4rem; margin-top: .3rem }
"""


class Example(NamedTuple):
    """An utterance to listen to, with a caption for each of its three sounds."""

    name: str
    details: str
    sounds: Tensor  # (3, time) at 16 kHz: noisy, enhanced, clean; or the last two alone
    captions: Sequence[str] = ("", "", "")


def write_page(
    path: Path,
    title: str,
    tables: Mapping[str, Table],
    notes: Sequence[str],
    figures: Mapping[str, Path],
    examples: Sequence[Example],
) -> None:
    """Write the page. `tables` and `figures`, which are PNG files, come by their titles."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',  # Or a browser would ask the server for one.
        _element("title", title),
        f"<style>{_STYLE}</style>",
        _element("h1", title),
        *(_element("h2", name) + _table(table) for name, table in tables.items()),
        *(_element("p", note) for note in notes),
    ]
    if figures:
        parts.append("<h2>Figures</h2>")
        for name, png in figures.items():
            parts.append(f'<div class="wide">{_image(png.read_bytes(), "png", name)}</div>')
    if examples:
        scale = f"one gain, and one colour scale over {RANGE_DB} dB"
        parts += ["<h2>Examples</h2>", _element("p", f"An example's sounds share {scale}.")]
        parts += map(_example, examples)
    write_text(path, "\n".join([*parts, "</html>\n"]))


def _text(text: str) -> str:
    """Shorten and escape a text. Every string from outside goes through here."""
    half = _LONGEST_TEXT // 2
    short = text if len(text) <= _LONGEST_TEXT else f"{text[:half]}…{text[-half:]}"
    return html.escape(printable(short))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{_text(text)}</{tag}>"


def _address(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _image(content: bytes, kind: str, description: str) -> str:
    return f'<img alt="{_text(description)}" src="{_address(content, f"image/{kind}")}">'


def _table(rows: Table) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>\n"

    head = line("th", rows[0])
    body = "".join(line("td", row) for row in rows[1:])
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _example(example: Example) -> str:
    sounds = _PEAK * example.sounds / example.sounds.abs().max().clamp(min=1e-12)
    present = slice(-len(sounds), None)
    images = spectrogram_images(sounds)
    tracks = map(_track, _TRACKS[present], example.captions[present], sounds, images)
    heading = _element("h3", example.name) + _element("p", example.details)
    return f'<article>{heading}<div class="tracks">{"".join(tracks)}</div></article>'


def _track(name: str, caption: str, sound: Tensor, spectrogram: bytes) -> str:
    flac = io.BytesIO()  # Lossless, so that every artefact one hears is the method's own.
    soundfile.write(flac, sound.numpy(), SAMPLE_RATE, "PCM_16", format="FLAC")
    heights = {str(tick): (2000 * tick / SAMPLE_RATE) ** 0.5 for tick in _KILOHERTZ} | {"kHz": 0.96}
    ticks = "".join(f'<span style="bottom: {y:.1%}">{tick}</span>' for tick, y in heights.items())
    return (
        f"<figure><figcaption>{name}</figcaption>"
        f'<div class="spectrogram">{_image(spectrogram, "jpeg", f"{name}: spectrogram")}{ticks}'
        f'</div><audio controls preload="metadata" aria-label="{name}" '
        f'src="{_address(flac.getvalue(), "audio/flac")}"></audio>'
        f"{_element('p', caption)}</figure>\n"
    )
