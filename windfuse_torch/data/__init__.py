"""Training data: the scenes that the shipped networks learn from, as a torch `Dataset`."""

from windfuse_torch.data.scenes import Scenes

__all__ = ["Scenes"]
