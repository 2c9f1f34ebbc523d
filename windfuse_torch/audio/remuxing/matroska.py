"""Writes a picture's aspect ratio into a finished Matroska file, since PyAV cannot set it."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

_SEGMENT = b"\x18\x53\x80\x67"
_TRACKS = b"\x16\x54\xae\x6b"
_VIDEO = b"\xe0"
_ENTRY = b"\xae"
_VOID = b"\xec"
_PIXELS = (b"\xb0", b"\xba")
_SHOWN = (b"\x54\xb0", b"\x54\xba")
_UNIT = b"\x54\xb2"
_HEAD = 1 << 22  # Bytes in which the list of tracks ends.


def set_aspects(path: Path, aspects: Iterable[Fraction]) -> None:
    """Give each picture the shape of its pixels. FFmpeg's wide size fields make the room."""
    with path.open("rb+") as file:
        head = file.read(_HEAD)
        ratios = iter(aspects)
        segment = next(start for label, _, start, _ in _spans(head) if label == _SEGMENT)
        _, first, start, end = next(span for span in _spans(head, segment) if span[0] == _TRACKS)
        body = b""
        for entry in (data for label, data in _children(head[start:end]) if label == _ENTRY):
            fields = b""
            for label, data in _children(entry):
                fields += _element(label, _shaped(data, next(ratios)) if label == _VIDEO else data)
            body += _element(_ENTRY, fields)
        spare = end - first - len(_element(_TRACKS, body))
        if spare >= 0:  # Otherwise the ratio is named as lost.
            width = min(8, spare - 1)
            body += _element(_VOID, bytes(spare - 1 - width), width) if spare > 1 else b""
            file.seek(first)
            file.write(_element(_TRACKS, body, end - first - len(_TRACKS) - len(body)))


def _shaped(video: bytes, aspect: Fraction) -> bytes:
    """Return the body of a Video element, with a display size for this pixel aspect ratio."""
    fields = dict(_children(video))
    if aspect == 1:
        return video
    # FFmpeg has set a size only if the picture is cropped, or holds two views.
    sizes = zip(_SHOWN, _PIXELS, strict=True)
    width, height = (int.from_bytes(fields.get(shown, fields[whole])) for shown, whole in sizes)
    shape = (aspect * width / height).limit_denominator(height)
    for label, share in zip(_SHOWN, shape.as_integer_ratio(), strict=True):
        size = share * (height // shape.denominator)
        fields[label] = size.to_bytes(-(-size.bit_length() // 8))
    fields.pop(_UNIT, None)
    return b"".join(_element(*field) for field in fields.items())


def _spans(data: bytes, first: int = 0) -> Iterator[tuple[bytes, int, int, int]]:
    """Yield each element's label, where it starts, and where its body starts and ends."""
    while first < len(data):
        middle = first + 9 - data[first].bit_length()
        start = middle + (width := 9 - data[middle].bit_length())
        end = start + int.from_bytes(data[middle:start]) - (1 << 7 * width)
        yield data[first:middle], first, start, end
        first = end


def _children(data: bytes) -> list[tuple[bytes, bytes]]:
    """Return the label and body of each element in `data`, without padding."""
    return [(label, data[start:end]) for label, _, start, end in _spans(data) if label != _VOID]


def _element(label: bytes, body: bytes, width: int = 0) -> bytes:
    """Pack an EBML element. Its size takes `width` bytes, or by default the fewest."""
    width = width or -(-(len(body) + 1).bit_length() // 7)
    return label + ((1 << 7 * width) + len(body)).to_bytes(width) + body
