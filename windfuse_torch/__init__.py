"""Wind and noise reduction by fusing an acoustic and a contact microphone."""

from windfuse_torch.errors import (
    ConvergenceWarning,
    IgnoredSettingWarning,
    WindFuseError,
    WindFuseWarning,
)
from windfuse_torch.model import Separation, WindFuse
from windfuse_torch.streaming.stream import Stream

__version__ = "0.5.0"
__all__ = [
    "ConvergenceWarning",
    "IgnoredSettingWarning",
    "Separation",
    "Stream",
    "WindFuse",
    "WindFuseError",
    "WindFuseWarning",
]
