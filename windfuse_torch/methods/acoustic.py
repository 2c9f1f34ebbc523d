"""The paper's baseline that codes the acoustic channel alone: equation (5)."""

from windfuse_torch.methods.fusion import ONE_CHANNEL_SETTINGS, Fusion


class Acoustic(Fusion):
    """Codes Yᴬ with the atoms [Dₓ, Dₙᴬ], and outputs Dₓ Cₓ."""

    summary = "baseline: dictionaries, acoustic channel only"
    settings = ONE_CHANNEL_SETTINGS
    parts = ("speech", "wind")
    channels = (0,)
