"""Runs a method on whole clips: in chunks, or as one padded batch where their lengths differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.spectral import SAMPLE_RATE, frame_count
from windfuse_torch.methods.drivers import LONGEST_BLOCK, chunk_seconds, same_duration
from windfuse_torch.modes import without_autocast
from windfuse_torch.streaming.inputs import check_finite
from windfuse_torch.streaming.pipeline import FrameProcessor, Pipeline


@dataclass
class ClipEnhancer:
    """Enhances clips at one sample rate, whose channels are acoustic, contact and any others.

    Attributes:
        frame: the method's frame length
        make_pipeline: takes the rate
        make_processor: takes the number of further microphones
    """

    rate: int
    frame: int
    make_pipeline: Callable[[int], Pipeline]
    make_processor: Callable[[int], FrameProcessor]

    def equal(self, channels: Tensor) -> Tensor:
        """Map (batch, channels, time) to the speech, (batch, time)."""
        check_finite(channels)
        pipeline = self.make_pipeline(self.rate)
        chunks = channels.split(chunk_seconds(channels.device, len(channels)) * self.rate, dim=-1)
        with without_autocast(channels.device):
            processor = self.make_processor(channels.shape[1] - 2)
            parts = [pipeline.run(processor, chunk, chunk is chunks[-1]) for chunk in chunks]
        return torch.cat(parts, dim=-1)

    def unequal(self, clips: Sequence[Tensor]) -> list[Tensor]:
        """Map (1, channels, time) clips of any lengths to the speech in each, (1, time).

        Those that fit in one block share a batch. A longer one goes alone, because its seams depend
        on its length. So does one with further microphones, whose combiner would hear the padding.
        """
        longest_block = same_duration(LONGEST_BLOCK, self.frame) - 2  # Less a look-ahead.
        results = {}
        short = {}
        for index, clip in enumerate(clips):
            frames = frame_count(clip.shape[-1] * SAMPLE_RATE // self.rate, self.frame)
            if not clip.shape[-1]:
                results[index] = clip[:, 0]
            elif frames >= longest_block or clip.shape[1] > 2:
                results[index] = self.equal(clip)
            else:
                check_finite(clip)
                short[index] = clip
        if short:
            results.update(zip(short, self._padded(list(short.values())), strict=True))
        return [results[index] for index in range(len(clips))]

    def _padded(self, clips: Sequence[Tensor]) -> list[Tensor]:
        """Every statistic ignores frames of zeros, so the padding needs no mask."""
        pipelines = [self.make_pipeline(self.rate) for _ in clips]
        with without_autocast(clips[0].device):
            spectra = [
                each.analyse(clip, True) for each, clip in zip(pipelines, clips, strict=True)
            ]
            counts = [each.shape[-1] for each in spectra]
            batch = torch.cat([pad(each, (0, max(counts) - each.shape[-1])) for each in spectra])
            speech = self.make_processor(0).process(batch, True)
            return [
                pipeline.synthesise(padded[None, :, :count], True)
                for pipeline, padded, count in zip(pipelines, speech, counts, strict=True)
            ]
