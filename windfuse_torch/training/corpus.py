"""The recordings that a training's scenes are drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH
from windfuse_torch.recordings.loading import load_clip, load_clips
from windfuse_torch.simulation.scenes import SceneMaker


@dataclass
class Corpus:
    speech: Any
    wind: Any
    noise: Any
    pairs: Any
    pair_share: float
    exclude: list[str]

    def check_corpus(self, *further: Source | None) -> None:
        """Refuse a source with no audio, before any work is done."""
        check_range(self, "pair_share", 0, 1)
        for source in (self.speech, self.wind, self.noise, self.pairs, *further):
            if source is not None:
                find_audio(source)


def kept_files(source: Source, exclude: Sequence[str]) -> list[Path]:
    paths = [path for path in find_audio(source) if not any(map(path.match, exclude))]
    if not paths:
        raise WindFuseError(f"{source}: exclude leaves no file")
    return paths


def training_clips(
    source: Source | None, channels: Sequence[int], exclude: Sequence[str] = ()
) -> list[Tensor]:
    if source is None:
        return []
    return [clip.squeeze(0) for clip in load_clips(kept_files(source, exclude), channels)]


def load_responses(source: Source | None) -> list[Tensor]:
    """Return (2, time) impulse responses, with the delay between the microphones kept."""
    return [load_clip(path, [0, 1], align=False) for path in find_audio(source)] if source else []


def load_scenes(corpus: Corpus) -> SceneMaker:
    return SceneMaker(
        training_clips(corpus.speech or SAMPLE_SPEECH, [0], corpus.exclude),
        training_clips(corpus.wind, [0], corpus.exclude),
        training_clips(corpus.pairs, [0, 1], corpus.exclude),
        corpus.pair_share,
        training_clips(corpus.noise, [0], corpus.exclude),
    )
