"""The framing of extras: records of a four-letter name, a 32-bit length, and data.

The first release refuses a record that it does not know, so later ones form an annex, which a
file keeps under a key of its own. In memory both parts are one value, with a divider between.
"""

import struct
from collections.abc import Iterator, Mapping

from tfc_inference import errors

_HEAD = struct.Struct(">4sI")
_DIVIDER = "more"


def encode(records: Mapping[str, bytes]) -> bytes:
  return b"".join(_HEAD.pack(name.encode(), len(data)) + data
                  for name, data in sorted(records.items()))


def decode(part: bytes) -> dict[str, bytes]:
  records, reached = {}, 0
  for name, start, reached in _spans(part):
    records[name] = part[start:reached]
  if reached != len(part):
    raise errors.damaged("cut extras")
  return records


def join(main: bytes, annex: bytes) -> bytes:
  return main + encode({_DIVIDER: annex}) if annex else main


def split(extras: bytes) -> tuple[bytes, bytes]:
  """Inverts `join`."""
  for name, start, end in _spans(extras):
    if name == _DIVIDER and start < end == len(extras):
      return extras[:start - _HEAD.size], extras[start:]
  return extras, b""


def _spans(part: bytes) -> Iterator[tuple[str, int, int]]:
  """Each record's name, and where its data starts and claims to end."""
  end = 0
  while (start := end + _HEAD.size) <= len(part):
    name, length = _HEAD.unpack_from(part, end)
    end = start + length
    yield name.decode("latin-1"), start, end
