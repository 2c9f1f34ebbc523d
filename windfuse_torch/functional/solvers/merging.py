"""A `Composite` with fewer rows, and the same solution.

Above the noise atoms' bands, channel j holds gⱼ X alone, where gⱼ is its weighted path. There

    Σⱼ |Yⱼ − gⱼ X|² = |Σⱼ gⱼ* Yⱼ / g − g X|² + a constant,   with g² = Σⱼ |gⱼ|²

so one row, the matched filter's output, stands for all channels.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.products import times, times_conjugate, to_rows
from windfuse_torch.functional.solvers.composite import Codes, Composite
from windfuse_torch.functional.spectral import power


class Merged:
    """The merged form of a dictionary.

    Rows are weighted, and real (batch, T, 2, rows): the bins from `cut` up, then each channel's
    lower ones.
    """

    def __init__(self, dictionary: Composite) -> None:
        self.dictionary = dictionary
        self.bins = dictionary.shared.bins
        self.cut = max(block.band for block in dictionary.blocks[1:])
        self.roots = [float(channel.weight) ** 0.5 for channel in dictionary.channels]
        self.paths = dictionary.gains()
        self.joint_gain = power(self.paths[..., self.cut :]).sum(1).sqrt()
        self.sizes = [self.bins - self.cut] + [self.cut] * len(self.roots)
        self.low_paths = [to_rows(path[:, : self.cut, None]) for path in self.paths.unbind(1)]
        self.direct = [channel.rtf is None for channel in dictionary.channels]

    def gram(self, preconditioner: Codes | None) -> Tensor:
        """Return D W Dᴴ, (batch, rows, rows)."""
        shared, *noises = self.dictionary.block_grams(preconditioner)
        bins = torch.arange(self.bins, device=self.paths.device)
        bins = torch.cat([bins[self.cut :], bins[: self.cut].tile(len(self.roots))])
        gains = torch.cat([self.joint_gain, self.paths[..., : self.cut].flatten(1)], dim=1)
        gram = (gains[:, :, None] * shared[:, bins][..., bins]).mul_(gains[:, None].conj())
        for index, noise in enumerate(noises):
            start = self.sizes[0] + index * self.cut
            own = gram[:, start : start + self.cut, start : start + self.cut]
            own.add_(noise[:, : self.cut, : self.cut], alpha=self.roots[index] ** 2)
        return gram

    def target(self, signal: Tensor) -> Tensor:
        """Convert the rows of the `Composite`."""
        parts = [
            root * part for root, part in zip(self.roots, signal.split(self.bins, -1), strict=True)
        ]
        shares = self.paths[..., self.cut :] / self.joint_gain[:, None].clamp_min(1e-30)
        high = [
            times_conjugate(part[..., self.cut :], to_rows(share[..., None]))
            for part, share in zip(parts, shares.unbind(1), strict=True)
        ]
        return torch.cat([torch.stack(high).sum(0), *(part[..., : self.cut] for part in parts)], -1)

    def mix(self, spectra: list[Tensor]) -> Tensor:
        """Return the rows for each block's spectra, which may end anywhere above its band."""
        speech, *noises = (each.float() for each in spectra)
        if speech.shape[-1] < self.bins:
            speech = pad(speech, (0, self.bins - speech.shape[-1]))
        rows = speech.new_empty(*speech.shape[:-1], sum(self.sizes))
        high, *lows = rows.split(self.sizes, -1)
        torch.mul(speech[..., self.cut : self.bins], self.joint_gain[:, None, None], out=high)
        speech = speech[..., : self.cut]
        for low, noise, root, path, direct in zip(
            lows, noises, self.roots, self.low_paths, self.direct, strict=True
        ):
            if direct:
                torch.mul(speech, root, out=low)
            else:
                low.copy_(times(speech, path))
            low[..., : noise.shape[-1]].add_(noise[..., : self.cut], alpha=root)
        return rows

    def analyse(self, rows: Tensor) -> Codes:
        """Apply Dᴴ. The result has the products' type."""
        shared, *noises = self.dictionary.blocks
        high, *lows = rows.split(self.sizes, -1)
        returned = [
            root * low if direct else times_conjugate(low, path)
            for low, root, path, direct in zip(
                lows, self.roots, self.low_paths, self.direct, strict=True
            )
        ]
        speech = torch.cat(
            [sum(returned[1:], returned[0]), high * self.joint_gain[:, None, None]], -1
        )
        own = zip(noises, self.roots, lows, strict=True)
        return [
            shared.analyse(speech[..., : shared.band]),
            *(noise.analyse(root * low[..., : noise.band]) for noise, root, low in own),
        ]
