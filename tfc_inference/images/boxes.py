"""The boxes of which HEIC, AVIF, JPEG 2000 and JPEG XL files are made."""

from collections.abc import Iterator


def each(data: bytes) -> Iterator[tuple[bytes, bytes]]:
  """Each box's name and contents. The last may be cut short."""
  place = 0
  while place + 8 <= len(data):
    size, start = int.from_bytes(data[place:place + 4], "big"), place + 8
    if size == 1:
      size, start = int.from_bytes(data[start:start + 8], "big"), start + 8
    end = place + size if size else len(data)
    if end < start:
      return
    yield data[place + 4:place + 8], data[start:end]
    place = end


def first(data: bytes) -> dict[bytes, bytes]:
  """The first box of each name."""
  return dict(reversed(list(each(data))))


def make(name: bytes, body: bytes) -> bytes:
  return (8 + len(body)).to_bytes(4, "big") + name + body
