"""A `Composite` with fewer rows, and the same solution.

Above the noise atoms' bands, channel j holds gⱼ X alone, where gⱼ is its weighted path. There

    Σⱼ |Yⱼ − gⱼ X|² = |Σⱼ gⱼ* Yⱼ / g − g X|² + a constant,   with g² = Σⱼ |gⱼ|²

so one row, the matched filter's output, stands for all channels.
"""

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.sparse.composite import Codes, Composite
from windfuse_torch.sparse.products import fitted


class Merged:
    """The merged form of a dictionary, D = A diag(Dₓ, Dₙ, ...): A mixes the blocks' spectra.

    Its rows are weighted, and complex (batch, ..., rows): the bins from `cut` up, then each
    channel's lower ones.
    """

    def __init__(self, dictionary: Composite) -> None:
        self.dictionary = dictionary
        self.bins = dictionary.shared.bins
        if dictionary.plain:
            return
        self.cut = max([0, *(block.band for block in dictionary.blocks[1:])])
        self.paths = dictionary.gains()
        self.joint_gain = (power(self.paths[..., self.cut :]).sum(1) + 1e-30).sqrt()
        self.sizes = [self.bins - self.cut] + [self.cut] * len(dictionary.channels)
        self.noisy = [n for n, each in enumerate(dictionary.channels) if each.noise is not None]

    def gram(self, preconditioner: Codes | None) -> Tensor:
        """Return D W Dᴴ, (batch or 1, rows, rows)."""
        shared, *noises = self.dictionary.block_grams(preconditioner)
        if self.dictionary.plain:
            return shared
        bins = torch.arange(self.bins, device=self.paths.device)
        bins = torch.cat([bins[self.cut :], *[bins[: self.cut]] * len(self.sizes[1:])])
        gains = torch.cat([self.joint_gain, self.paths[..., : self.cut].flatten(1)], dim=1)
        gram = shared[:, bins[:, None], bins] * (gains[:, :, None] * gains[:, None].conj())
        for index, noise in zip(self.noisy, noises, strict=True):
            own = slice(sum(self.sizes[: index + 1]), sum(self.sizes[: index + 2]))
            root = self.dictionary.roots[:, index, : self.cut]
            weights = root[:, :, None] * root[:, None]
            gram[:, own, own].add_(weights * noise[:, : self.cut, : self.cut])
        return gram

    def target(self, signal: Tensor) -> Tensor:
        """Convert the real rows of the `Composite` to (batch, T, rows)."""
        weighted = torch.complex(*self.dictionary.weighted(signal).unbind(-2))
        if self.dictionary.plain:
            return weighted
        channels = weighted.unflatten(-1, (-1, self.bins))
        shares = self.paths[..., self.cut :] / self.joint_gain[:, None]
        high = (channels[..., self.cut :] * shares[:, None].conj()).sum(-2)
        return torch.cat([high, channels[..., : self.cut].flatten(-2)], dim=-1)

    def unmix(self, rows: Tensor) -> Tensor:
        """Apply Aᴴ to (batch, any, rows). The last axis then holds each block's `width` bins."""
        shared, *noises = self.dictionary.blocks
        if self.dictionary.plain:
            return fitted(rows, shared.width)
        high = rows[..., : self.sizes[0]] * self.joint_gain[:, None]
        lows = rows[..., self.sizes[0] :].unflatten(-1, (len(self.sizes) - 1, self.cut))
        low = (lows * self.paths[:, None, :, : self.cut].conj()).sum(-2)
        own = lows * self.dictionary.roots[:, None, :, : self.cut]
        parts = [torch.cat([low, high], dim=-1), *(own[:, :, index] for index in self.noisy)]
        widths = (block.width for block in (shared, *noises))
        return torch.cat(list(map(fitted, parts, widths)), dim=-1)
