"""The channel classifier's input features, from a segment of a few seconds.

For each channel they describe voicing, spectral shape and modulation. For each pair they describe
the correlation of those, the level differences, the coherence, and how steady the relative transfer
function is. The numbers within the formulas only bound and scale the features. The shipped
classifier was trained on exactly these, so any change needs `train-roles`.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from windfuse_torch.dsp.spectral import FRAME, HOP, SAMPLE_RATE, power, stft

WINDOW = 16  # Frames: about a syllable.
SHORTEST = (WINDOW + 1) * HOP
SEGMENT = 20 * WINDOW * HOP + HOP
_BANDS = (3, 11, 21, 41, 73, 125, 225)  # Edges in bins: 90 Hz to 7 kHz.
_PITCHED = slice(3, 64)
_LOWEST_PITCH = 70  # Hz
_PITCHES = 110
_PITCHES_PER_OCTAVE = 36
VOICED = 2.0  # Wind's fit to a comb rarely reaches this.


def measure(segment: Tensor) -> Tensor:
    """Map (channels, time) at 16 kHz to (channels, channels, features).

    Entry [i, j] describes channel j beside channel i.
    It takes at least SHORTEST samples. Only the ratios between the channels' levels matter.
    """
    segment = segment - segment.mean(-1, keepdim=True)
    scale = _spread(segment)[:, None].clamp_min(1e-15)
    spectra = stft(segment / scale, keep_offset=False)[:, : _BANDS[-1], 1:]
    spectra = spectra[..., : (segment.shape[-1] - HOP) // (WINDOW * HOP) * WINDOW]
    powers = (power(spectra) + 1e-7).contiguous()
    floor = avg_pool1d(powers, WINDOW, WINDOW // 2).amin(-1, keepdim=True)
    pitches = pitch_salience(powers + floor)
    fits = pitches.amax(1)
    voiced = (_windows((fits - VOICED + 0.3).clamp(0, 0.6)).sum(-1) / 2).clamp(max=1)
    # Relative to the loudest channel, and held where a channel is all but silent.
    gains = (scale / scale.max()).clamp_min(1e-4).square()[..., None]
    mean_powers = _banded(_windows(powers).mean(-1))
    sound = _banded(_windows((powers - 6 * floor).relu()).mean(-1)) + 1e-3 * _banded(floor)
    levels = _banded(powers).log10()
    modulation = _centred(_windows(levels)).flatten(-2)
    formants = moving_average(_windows(powers).mean(-1).log10().mT, 5)[..., 40:]
    formants = _centred(_centred(formants).mT).flatten(1)[:, None]
    own = [
        fits.amax(-1, keepdim=True),
        (fits > VOICED).float().mean(-1, keepdim=True) * 4,
        voiced.sum(-1, keepdim=True).log1p(),
        torch.full_like(scale, voiced.shape[-1]).log(),
        levels.mean(-1),
        _spread(levels),
        _spread(modulation),
        _banded(floor)[..., 0].log10(),
        sound.mean(-1).log10(),
        (_mean(sound, voiced[:, None]) + 1e-7).log10(),
        _spread(formants),
    ]
    between = [
        *map(
            _correlations, (levels, modulation, formants, (pitches - 1).relu().flatten(1)[:, None])
        ),
        *_level_differences(gains * sound, gains * mean_powers, voiced),
        *_coherence_features(spectra * (powers + 4 * floor).rsqrt(), gains * powers, voiced),
    ]
    single = torch.cat(own, -1).expand(len(segment), -1, -1)
    pair = torch.cat(between, -1)
    one_way = torch.cat([single, pair], -1)
    return torch.cat([one_way, one_way.transpose(0, 1)], -1)


def pitch_salience(powers: Tensor) -> Tensor:
    """Map power spectrograms, (channels, F, T), to (channels, pitches, T).

    Each value is the correlation of the log spectrum's fine structure under 2 kHz with a harmonic
    comb, for pitches of 70 to 570 Hz.
    """
    logs = (powers + 1e-4 * powers.amax(1, keepdim=True))[:, : _PITCHED.stop + 4].log().mT
    detail = (logs - moving_average(logs, 9)).clamp(-3, 3)[..., _PITCHED]
    hertz = torch.arange(_PITCHED.start, _PITCHED.stop)[:, None] * SAMPLE_RATE / FRAME
    harmonic = hertz / (_LOWEST_PITCH * 2 ** (torch.arange(_PITCHES) / _PITCHES_PER_OCTAVE))
    fits = detail @ ((2 * torch.pi * harmonic).cos() * (harmonic > 0.6))
    fits = fits * (detail.square().sum(-1, keepdim=True) + 5).rsqrt()
    return moving_average(max_pool1d(fits, 3, 1, 1).mT, 3)


def _level_differences(sound: Tensor, mean_powers: Tensor, voiced: Tensor) -> list[Tensor]:
    """Return by how much j's sound exceeds all that i hears: at most, and while j is voiced."""
    differences = (sound[None] / mean_powers[:, None]).log10().clamp(-3, 3)
    weights = voiced[None, :, None]
    spoken = (differences + 3) * weights - 3
    overall = (sound.sum(1)[None] / mean_powers.sum(1)[:, None]).log10().clamp(-3, 3)[:, :, None]
    typical = differences.median(2, keepdim=True).values
    broad = torch.cat([overall, typical], 2)
    # Finer around 0 dB, where it is decided whether a microphone is the nearer one.
    broad = torch.cat([broad, (2 * broad).tanh()], 2)
    tops = ((broad + 3) * weights - 3).amax(-1), broad.amax(-1), _mean(broad, weights)
    return [spoken.amax(-1), _mean(differences, weights), *tops]


def _coherence_features(whitened: Tensor, powers: Tensor, voiced: Tensor) -> list[Tensor]:
    """Return the coherence, and the ratio of levels where it is high, which wind does not bend."""
    ends = zip(_BANDS, _BANDS[1:], strict=False)
    bins = torch.cat([torch.linspace(low, high - 1, 8).round().long() for low, high in ends])
    cells = _windows(whitened[:, bins]).permute(1, 2, 0, 3)  # (bins, windows, channels, WINDOW)
    sizes = power(cells)
    totals = sizes.sum(-1, keepdim=True) + 1e-6
    norm = totals * totals.mT
    chance = 1.2 * (sizes @ sizes.mT) / norm
    transfer = cells @ cells.mH * norm.rsqrt()
    coherence = (power(transfer) - chance) / (1 - chance).clamp_min(0.3)
    transfer = transfer.permute(2, 3, 0, 1)
    coherence = coherence.permute(2, 3, 0, 1)
    path = _transfer_changes(transfer, coherence, powers[:, bins], voiced)
    # (channels, channels, bands, bins and windows)
    coherence = coherence.unflatten(2, (-1, 8)).flatten(-2)
    logs = _windows(powers[:, bins]).mean(-1).log10().unflatten(1, (-1, 8)).flatten(-2)
    ratios = (logs[None] - logs[:, None]).clamp(-4, 4)
    weights = (2 * coherence - 0.6).clamp(0, 1)
    usual = _mean(ratios.flatten(2), weights.flatten(2))[..., None]
    apart = ratios - usual[..., None]
    spoken = voiced.tile(8)[None, :, None]
    return [
        4 * coherence.mean(-1),
        4 * _mean(coherence, spoken),
        usual,
        _mean(apart, weights),
        _mean(apart, weights * spoken),
        _mean(apart.abs(), weights),
        apart.mean(-1),
        _spread(ratios),
        *path,
    ]


def _transfer_changes(
    transfer: Tensor, coherence: Tensor, powers: Tensor, voiced: Tensor
) -> list[Tensor]:
    """Return how much the transfer function from i to j changes. One talker's is steady.

    `transfer` and `coherence` are (channels, channels, bins, windows).
    """
    mean_powers = _windows(powers).mean(-1)
    loud = mean_powers / (mean_powers + mean_powers.mean(-1, keepdim=True))
    weights = (2.5 * coherence - 1.25).relu() * (loud + loud[:, None])
    weights = weights * (voiced + voiced[:, None] + 0.05)[:, :, None]
    ratios = (mean_powers / mean_powers[:, None]).log10().clamp(-3, 3)
    changes = ratios - _mean(ratios, 10 * weights)[..., None]
    turned = (weights * transfer.abs()).sum(-1) - (weights * transfer).sum(-1).abs()
    totals = weights.sum(-1).unflatten(2, (3, -1)).sum(-1) + 0.3
    per_bin = turned, (weights * changes.abs()).sum(-1)
    # A talker's turn outlasts a window, and a sound's own colour does not.
    sums = torch.stack([weights, weights * changes, weights * ratios]).sum(3).flatten(0, 2)
    weight, *levels = moving_average(sums, 3).unflatten(0, (3, *ratios.shape[:2]))
    turns = torch.stack(levels, 2) / (weight[:, :, None] + 1)
    broad = torch.stack(
        [(weights * each).sum(2) for each in (mean_powers, mean_powers[:, None])]
    ).flatten(0, 2)
    own, other = moving_average(broad, 3).unflatten(0, (2, *ratios.shape[:2]))
    least = 0.2 * (own + other).mean(-1, keepdim=True) + 1e-20
    lead = ((own + least) / (other + least)).log10()[:, :, None]
    return [
        totals.log(),
        *((3 * each.unflatten(2, (3, -1)).sum(-1) / totals).tanh() for each in per_bin),
        *((3 * each).tanh() for each in (turns.amax(-1), _spread(turns), lead.amax(-1))),
    ]


def _correlations(curves: Tensor) -> Tensor:
    """Map (channels, kinds, T) to (channels, channels, kinds)."""
    curves = _centred(curves)
    curves = curves / (curves.norm(dim=-1, keepdim=True) + 1e-3)
    return torch.einsum("ikt,jkt->ijk", curves, curves)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Average over the last axis. With next to no weight, the result fades to 0."""
    return (values * weights).sum(-1) / (weights.sum(-1) + 0.3)


def _banded(values: Tensor) -> Tensor:
    """Average (channels, F, ...) over the bins of each band."""
    return torch.stack([band.mean(1) for band in values.tensor_split(_BANDS, 1)[1:-1]], 1)


def _windows(frames: Tensor) -> Tensor:
    """Split the last axis, of frames, into (windows, WINDOW)."""
    return frames.unflatten(-1, (-1, WINDOW))


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _spread(values: Tensor) -> Tensor:
    """Return the standard deviation along the last axis."""
    return _centred(values).square().mean(-1).sqrt()


def moving_average(values: Tensor, span: int) -> Tensor:
    """Average (..., rows, n) over an odd `span` along the last axis, keeping its length."""
    return avg_pool1d(values, span, 1, span // 2, count_include_pad=False)
