"""The one table of methods, which the command line, the module and the sweep all read."""

from windfuse_torch.errors import WindFuseError
from windfuse_torch.methods import acoustic, color, contact, fusion, learned, mvdr, wiener
from windfuse_torch.methods.protocol import Method

METHODS: dict[str, type[Method]] = {
    "learned": learned.Learned,
    "wiener": wiener.Wiener,
    "fusion": fusion.Fusion,
    "acoustic": acoustic.Acoustic,
    "contact": contact.Contact,
    "mvdr": mvdr.Mvdr,
    "color": color.Color,
}


def method_named(name: str) -> type[Method]:
    """Return the method's class, or refuse a name that is not in the table."""
    if str(name) not in METHODS:
        raise WindFuseError(f"method must be one of {', '.join(METHODS)}, got {name!r}")
    return METHODS[name]
