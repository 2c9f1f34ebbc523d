from windfuse_torch.methods.fusion import Fusion


class Acoustic(Fusion):
    summary = "baseline: dictionaries, acoustic channel only"
    parts, channels = ("speech", "wind"), (0,)
