"""What the container of HEIC and AVIF says, and their decoders do not pass on."""

import struct
from collections.abc import Iterator

UNSPECIFIED = 2
# The boxes that hold others, and the bytes in front of their first child.
_PATH_TO_PROPERTIES = ((b"meta", 4), (b"iprp", 0), (b"ipco", 0))
_SEQUENCE_HEADER, _TEMPORAL_DELIMITER = 1, 2
_SEQUENCE_HEADER_BYTES = 512


def is_turned(data: bytes) -> bool:
    """Whether a picture is to be rotated or mirrored for display."""
    return any(name == b"imir" or (name == b"irot" and body[0] & 3) for name, body in _boxes(data))


def av1_coding(data: bytes) -> tuple[int, int, int]:
    """The bit depth, and the primaries and transfer as ITU-T H.273 numbers them."""
    boxes = list(_boxes(data))
    flags = next((body[2] for name, body in boxes if name == b"av1C"), 0)
    bits = 8 if not flags & 0x40 else 12 if flags & 0x20 else 10
    colours = (body for name, body in boxes if name == b"colr" and body[:4] == b"nclx")
    codes = (struct.unpack_from(">HH", body, 4) for body in colours)
    primaries, transfer = next(codes, (UNSPECIFIED, UNSPECIFIED))
    return bits, primaries, transfer


def stated_sizes(data: bytes) -> list[tuple[int, ...]]:
    """The width and height of each picture and tile, according to the container."""
    return [struct.unpack_from(">II", body, 4) for name, body in _boxes(data) if name == b"ispe"]


def coded_pixels(data: bytes) -> list[int]:
    """The pixels of each AV1 picture and tile, according to its own stream."""
    return list(filter(None, map(_pixels_of_stream, _item_starts(data))))


class _Bits:
    """Reads unsigned numbers of any width, highest bit first."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._position = data, 0

    def __call__(self, width: int) -> int:
        first, self._position = self._position // 8, self._position + width
        if self._position > 8 * len(self._data):
            raise EOFError("a header is cut off")
        number = int.from_bytes(self._data[first : (self._position + 7) // 8])
        return (number >> -self._position % 8) % 2**width


def _boxes(data: bytes | memoryview, depth: int = 0) -> Iterator[tuple[bytes, memoryview]]:
    rest = memoryview(data)
    while len(rest) >= 8:
        size, name = struct.unpack_from(">I4s", rest)
        start = 8
        if size == 1:
            (size,), start = struct.unpack_from(">Q", rest, 8), 16
        size = size or len(rest)
        if depth < len(_PATH_TO_PROPERTIES) and name == _PATH_TO_PROPERTIES[depth][0]:
            yield from _boxes(rest[start + _PATH_TO_PROPERTIES[depth][1] : size], depth + 1)
        else:
            yield name, rest[start:size]
        rest = rest[size:]


def _item_starts(data: bytes) -> Iterator[memoryview]:
    """The first bytes of each item, which the `iloc` box locates."""
    boxes = dict(_boxes(data))
    if b"iloc" not in boxes:
        return
    read = _Bits(boxes[b"iloc"])
    version = read(32) >> 24
    offset_bits, length_bits, base_bits, index_bits = (8 * read(4) for _ in range(4))
    index_bits, number_bits = index_bits if version else 0, 32 if version == 2 else 16
    for _ in range(read(number_bits)):
        read(number_bits)
        source = boxes[b"idat"] if version and read(16) % 16 == 1 else memoryview(data)
        read(16)
        base, extents = read(base_bits), read(16)
        if extents:
            read(index_bits)
            start = base + read(offset_bits)
            read(length_bits + (extents - 1) * (index_bits + offset_bits + length_bits))
            yield source[start : start + _SEQUENCE_HEADER_BYTES]


def _pixels_of_stream(start: memoryview) -> int | None:
    """Follow the AV1 specification's sections 5.3 and 5.5. Other items give `None`."""
    if len(start) > 2 and start[0] >> 3 == _TEMPORAL_DELIMITER:
        start = start[2:]
    if not start or start[0] != _SEQUENCE_HEADER << 3 | 2:  # 2: its length follows
        return None
    read = _Bits(start[1:])
    while read(8) & 0x80:
        pass
    if read(5) & 1:  # the short header of a still picture
        read(5)
    else:
        _skip_operating_points(read)
    width_bits, height_bits = read(4) + 1, read(4) + 1
    return (read(width_bits) + 1) * (read(height_bits) + 1)


def _skip_operating_points(read: _Bits) -> None:
    delay_bits = 0
    if read(1):  # timing
        read(64)
        if read(1):
            zeros = 0
            while not read(1):
                zeros += 1
            read(zeros)
        if read(1):  # a decoder model
            delay_bits = read(5) + 1
            read(42)
    has_display_delays = read(1)
    for _ in range(read(5) + 1):
        read(12)
        if read(5) > 7:  # such a level has a tier
            read(1)
        if delay_bits and read(1):
            read(2 * delay_bits + 1)
        if has_display_delays and read(1):
            read(4)
