"""What every method receives, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from windfuse_torch.functional.fusion import Estimate, FusionSettings
from windfuse_torch.functional.solvers.composite import Atoms
from windfuse_torch.functional.wiener import Cues
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.streaming.pipeline import FrameProcessor


class Context(NamedTuple):
    """The weights and the settings that a method may need."""

    network: LearnedFilter | None
    atoms: Mapping[str, Atoms]
    levels: Mapping[str, float]
    settings: FusionSettings
    wearer: float = 0.0  # The network's input: 1 keeps the wearer alone.
    cues: Cues | None = None
    pricing: Tensor | None = None


class Method(ABC):
    """An instance serves one signal. Spectra are complex (batch, 2, F, T)."""

    summary: str
    parts: tuple[str, ...] = ()  # What it needs from a model file.
    without_contact = "acoustic"  # The method that runs when there is no contact channel.

    def __init__(self, context: Context) -> None:
        self.context = context

    @staticmethod
    def lookahead(network: LearnedFilter | None) -> int:
        """Return how many frames the live processor holds back."""
        return 0

    @abstractmethod
    def offline(self) -> FrameProcessor: ...

    @abstractmethod
    def live(self) -> FrameProcessor: ...

    @abstractmethod
    def separate(self, spectra: Tensor) -> Estimate:
        """Return the speech and both noises of a whole clip, with one RTF."""
