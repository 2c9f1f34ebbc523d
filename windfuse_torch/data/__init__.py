"""Corpora and their transcripts, and the scenes that networks learn from, as a torch `Dataset`."""

from windfuse_torch.data.dataset import Scenes

__all__ = ["Scenes"]
