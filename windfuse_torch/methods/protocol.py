"""What every method receives, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from windfuse_torch.fusion.alternation import Estimate
from windfuse_torch.fusion.wiener import Cues
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.nn.fusion import DictionaryFusion
from windfuse_torch.streaming.pipeline import FrameProcessor


class Context(NamedTuple):
    """The weights and the settings that a method may need."""

    network: LearnedFilter | None
    fusion: DictionaryFusion | None  # On the model's dictionaries, with its solver settings.
    levels: Mapping[str, float]
    wearer: float = 0.0  # The network's input: 1 keeps the wearer alone.
    removes_tones: bool = False  # Whether the network is one that removes more than wind.
    cues: Cues | None = None


class Method(ABC):
    """An enhancement method on complex (batch, 2, F, T) spectra. An instance serves one signal."""

    summary: str  # One line for the command's help.
    # The arguments of `from_pretrained` that change its output. Giving another one warns.
    settings: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()  # What it needs from a model file.
    without_contact = "acoustic"  # The method that runs when there is no contact channel.

    def __init__(self, context: Context) -> None:
        self.context = context

    @staticmethod
    def lookahead(network: LearnedFilter | None) -> int:
        """Return how many frames the live processor holds back."""
        return 0

    @abstractmethod
    def offline(self) -> FrameProcessor:
        """Return a processor that may hold frames back for seconds."""

    @abstractmethod
    def live(self) -> FrameProcessor:
        """Return a processor that holds back no more than `lookahead` frames."""

    @abstractmethod
    def separate(self, spectra: Tensor) -> Estimate:
        """Return the speech and both noises of a whole clip, with one RTF."""
