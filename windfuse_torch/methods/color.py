"""The paper's baseline of colour correction: X = Yᴮ / H."""

from torch import Tensor

from windfuse_torch.fusion.rtf import colour_weights
from windfuse_torch.methods.mvdr import Mvdr


class Color(Mvdr):
    """A time-invariant filter on the contact channel, which undoes its colouration."""

    summary = "baseline: the contact channel divided by the RTF"

    def weights(self, rtf: Tensor, noise: Tensor) -> Tensor:
        return colour_weights(rtf)
