from windfuse_torch.methods.fusion import Fusion


class Contact(Fusion):
    summary = "baseline: dictionaries, contact channel only"
    parts, channels = ("speech", "contact_noise"), (1,)
