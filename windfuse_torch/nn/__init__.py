"""The paper's method as torch layers, on complex spectrograms. See docs/layers.md."""

from windfuse_torch.nn.coder import SparseCoder
from windfuse_torch.nn.fusion import DictionaryFusion, FusionParts
from windfuse_torch.nn.loss import SpeechLoss

__all__ = ["DictionaryFusion", "FusionParts", "SparseCoder", "SpeechLoss"]
