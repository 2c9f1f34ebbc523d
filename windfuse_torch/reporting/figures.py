"""Figures, drawn without a window and without lasting changes to matplotlib's state."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.image import imsave
from matplotlib.text import Text
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE, power
from windfuse_torch.files import atomic_path
from windfuse_torch.reporting.overview import Overview

RANGE_DB = 80  # From a spectrogram's brightest colour to its darkest.
_SHADING: dict[str, Any] = {"vmin": -RANGE_DB, "vmax": 0, "cmap": "magma"}


def save_figure(figure: Figure, path: Path, overwrite: bool = True) -> None:
    """Write a PDF if `path` ends in .pdf, and otherwise a PNG."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            _make_drawable(text)
    with atomic_path(path, overwrite) as partial:
        if path.suffix == ".pdf":
            # TrueType fonts, since publishers refuse matplotlib's Type 3.
            with matplotlib.rc_context({"pdf.fonttype": 42}):
                figure.savefig(partial, format="pdf", metadata={"CreationDate": None})
        else:
            figure.savefig(partial, dpi=90, format="png")


def _make_drawable(text: Text) -> None:
    """Borrow the letters that the text's font lacks from other fonts, or else spell their codes."""
    families = list(text.get_fontfamily())
    lacking = _lacking(findfont(text.get_fontproperties()), set(text.get_text()) - {"\n"})
    for font in fontManager.ttflist:
        # The last resort has a box for every letter.
        plain = (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
        if lacking and plain:
            rest = _lacking(findfont(FontProperties(family=[font.name])), lacking)
            families += [font.name] if rest != lacking else []
            lacking = rest
    text.set_fontfamily(families)
    text.set_text(text.get_text().translate({ord(each): ascii(each)[1:-1] for each in lacking}))


def _lacking(font: str, letters: set[str]) -> set[str]:
    return {each for each in letters if not get_font(font).get_char_index(ord(each))}


def _decibels(powers: Tensor) -> Tensor:
    return 10 * (powers.detach().cpu() + 1e-20).log10()


def spectrogram_figure(overviews: Mapping[str, Overview]) -> Figure:
    """Stack spectrograms that share one colour scale."""
    powers = {title: overview.powers() for title, overview in overviews.items()}
    first = next(iter(overviews.values()))
    figure = Figure((10, 2.6 * len(powers)), layout="constrained")
    rows = figure.subplots(len(powers), sharex=True, squeeze=False)[:, 0]
    top = max(_decibels(each.max()).item() for each in powers.values())
    for axes, (title, values) in zip(rows, powers.items(), strict=True):
        times = np.linspace(0, first.samples / first.rate, values.shape[1] + 1)
        kilohertz = np.linspace(0, first.rate / 2000, len(values) + 1)
        shades = (_decibels(values) - top).numpy()
        image = axes.pcolormesh(times, kilohertz, shades, **_SHADING)
        # Wind lies under 1 kHz, which a linear axis would hide.
        axes.set_yscale("function", functions=(lambda f: np.sqrt(np.abs(f)), np.square))
        ticks = [tick for tick in (0, 0.25, 1, 2, 4, 8, 16, 24, 48, 96) if tick <= kilohertz[-1]]
        axes.set_yticks(ticks, map(str, ticks))
        axes.set(title=title, ylabel="kHz", ylim=(0, kilohertz[-1]))
    rows[-1].set_xlabel("seconds")
    figure.colorbar(image, ax=list(rows), label="dB")
    return figure


def spectrogram_images(sounds: Tensor) -> list[bytes]:
    """Return a JPEG without axes for each of (sounds, time), on the figure's two scales."""
    overviews = [Overview(SAMPLE_RATE) for _ in sounds]
    for overview, sound in zip(overviews, sounds, strict=True):
        overview.add(sound)
    shades = _decibels(torch.stack([overview.powers() for overview in overviews]))
    bins = shades.shape[1]
    rows = (torch.linspace(1, 0, bins).square() * (bins - 1)).round().long()
    images = [io.BytesIO() for _ in sounds]
    for image, shade in zip(images, (shades - shades.max())[:, rows], strict=True):
        imsave(image, shade.numpy(), format="jpeg", pil_kwargs={"quality": 85}, **_SHADING)
    return [image.getvalue() for image in images]


def curves_figure(log: Sequence[Mapping[str, float]], across: str, keys: Sequence[str]) -> Figure:
    """Plot each of a training log's `keys` over the key `across`, side by side."""
    figure = Figure((4.5 * len(keys), 3.4), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        rows = [row for row in log if key in row]
        axes.plot([row[across] for row in rows], [row[key] for row in rows], marker=".")
        axes.set(xlabel=across, ylabel=key)
        axes.grid(alpha=0.3)
    return figure


def dictionaries_figure(dictionaries: Mapping[str, Tensor]) -> Figure:
    """Show the spectra of complex (F, N) dictionaries, ordered by their centre of gravity."""
    figure = Figure((10, 4), layout="constrained")
    widths = [atoms.shape[1] ** 0.7 for atoms in dictionaries.values()]
    panels = figure.subplots(1, len(widths), sharey=True, squeeze=False, width_ratios=widths)[0]
    for axes, (name, atoms) in zip(panels, dictionaries.items(), strict=True):
        powers = power(atoms).cpu()
        powers = powers / powers.sum(0).clamp_min(1e-20)
        order = (torch.arange(len(powers))[:, None] * powers).sum(0).argsort()
        shades = _decibels(powers[:, order])
        extent = (0, len(order), 0, SAMPLE_RATE / 2000)
        image = axes.imshow(shades, origin="lower", aspect="auto", extent=extent, vmin=-60, vmax=0)
        axes.set(title=name, xlabel="atom")
    panels[0].set_ylabel("kHz")
    figure.colorbar(image, ax=list(panels), label="dB")
    return figure
