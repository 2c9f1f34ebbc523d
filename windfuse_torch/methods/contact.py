"""The paper's baseline that codes the contact channel alone, with the atoms [H Dₓ, Dₙᴮ]."""

from windfuse_torch.methods.fusion import ONE_CHANNEL_SETTINGS, Fusion


class Contact(Fusion):
    """Codes Yᴮ, updates H in turns with the code, and outputs Dₓ Cₓ."""

    summary = "baseline: dictionaries, contact channel only"
    settings = ONE_CHANNEL_SETTINGS
    parts = ("speech", "contact_noise")
    channels = (1,)
