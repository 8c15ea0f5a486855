"""The header, extras and checksums of a `.tfci` file. Nothing here imports TensorFlow."""

import dataclasses
import enum
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.format import features, fingerprints, webp
from tfc_inference.images import pictures

VERSION = 4
HEADER_LENGTH = 8
# A header's rate index counts rate levels in this many parts.
INDEXES_PER_LEVEL = 256
# `tfc.PackedTensors` counts its keys from 1, so no reader of tensors looks here.
_ANNEX = "\0"
_HEADER, _STRINGS, _EXTRAS = "\1", "\2", "\3"
# Where TFC's `tfci.py` names the model.
MODEL_NAME = "MD"
_HEAD = struct.Struct(">4sI")
_DIVIDER = "more"


class Kind(enum.IntEnum):
  PLAIN = 0
  BITS_BACK = 1
  ALBUM = 2
  LOSSLESS = 3
  EXACT = 4
  SCREEN = 5
  MIXED = 6
  LOSSLESS_16 = 7


# The last string of these kinds is WebP.
WITH_LAYER = (Kind.SCREEN, Kind.MIXED)
WITH_WEBP = (Kind.EXACT, *WITH_LAYER)
WITHOUT_LOSS = (Kind.LOSSLESS, Kind.EXACT, Kind.LOSSLESS_16)
WITHOUT_LATENTS = (*WITHOUT_LOSS, Kind.SCREEN)
# The kinds that a SavedModel cannot read, each with the version that brought it.
NOT_IN_SAVED_MODELS = dict.fromkeys(WITH_WEBP, 3) | {Kind.LOSSLESS_16: 4}
# The record of alpha that is coded with loss, and the version that brought it.
LOSSY_ALPHA, _LOSSY_ALPHA_VERSION = "alpl", 4


@dataclasses.dataclass(frozen=True)
class Header:
  """The fields before the checksum, in their order."""

  version: int
  kind: int
  fingerprint: int
  height: int
  width: int
  rate_index: int
  extras_checksum: int


@dataclasses.dataclass(frozen=True)
class Bitstream:
  """A file of one of our models, in parts. `bytes` of it is the file.

  Attributes:
    fingerprint: Of the model.
    model_version: The format version of the model's plain files.
    kind: One of `Kind`.
    strings: The coded latents, and then any PNG or WebP.
    size: The image's height and width.
    rate_index: Its place among the model's rate levels, in `INDEXES_PER_LEVEL` parts of one.
    extras: From `extras.describe`.
  """

  fingerprint: int
  model_version: int
  kind: int
  strings: Sequence[bytes]
  size: tuple[int, int]
  rate_index: int
  extras: bytes

  @property
  def version(self) -> int:
    """The first format version that has all of this file's features."""
    records = [name for name, _, _ in _spans(split_extras(self.extras)[0])]
    return max(self.model_version, NOT_IN_SAVED_MODELS.get(Kind(self.kind), 0),
               _LOSSY_ALPHA_VERSION * (LOSSY_ALPHA in records))

  def under(self, overlay: bytes) -> "Bitstream":
    """Returns the mixed file in which this WebP, and no other, lies over the latents' image."""
    strings = self.strings[:-1] if self.kind == Kind.MIXED else self.strings
    return dataclasses.replace(self, kind=Kind.MIXED, strings=[*strings, overlay])

  def __bytes__(self) -> bytes:
    fields = [self.version, int(self.kind), self.fingerprint, *self.size, self.rate_index,
              extras_checksum(self.extras)]
    return write([[*fields, checksum(fields, self.strings)], self.strings], self.extras)


def can_hold(kind: int, size: tuple[int, int]) -> bool:
  """Whether an image of this height and width can be written as such a file."""
  return kind not in WITH_WEBP or webp.can_hold(size)


def checksum(fields: Sequence[int], strings: Sequence[bytes]) -> int:
  """What `packing.checksum` computes in a graph."""
  numbers = [b"%d" % number for number in (*fields, *map(len, strings))]
  return fingerprints.of(b",".join([*numbers, *strings])) % 2 ** 32


def extras_checksum(extras: bytes) -> int:
  """For the header. It leaves out the annex, which has its own."""
  main, _ = split_extras(extras)
  return checksum([], [main]) if main else 0


def write(tensors: Sequence[Sequence[Any]], extras: bytes) -> bytes:
  """A file of these lists of numbers or strings, followed by the extras."""
  main, annex = split_extras(extras)
  content = {chr(key): values
             for key, values in enumerate([*tensors, [main]] if main else tensors, 1)}
  if annex:
    content[_ANNEX] = [_annex_checksum(annex) + annex]
  return features.serialize(content)


def extras_after(content: features.Features, tensors: int) -> bytes:
  """The extras of a file that has this many tensors."""
  sealed = b"".join(features.strings(content, _ANNEX))
  if _ANNEX in content and sealed[:4] != _annex_checksum(sealed[4:]):
    raise errors.damaged("wrong checksum")
  return join_extras(b"".join(features.strings(content, chr(tensors + 1))), sealed[4:])


def _annex_checksum(annex: bytes) -> bytes:
  return checksum([], [annex]).to_bytes(4, "big")


def peek(data: bytes) -> Header | None:
  """The header, unchecked. The files of TFC's scripts have none."""
  fields = features.numbers(features.parse(data), _HEADER)
  return Header(*fields[:-1]) if len(fields) == HEADER_LENGTH else None


def fingerprint(data: bytes) -> int | None:
  header = peek(data)
  return header.fingerprint if header else None


def is_album(data: bytes) -> bool:
  header = peek(data)
  return header is not None and header.kind == Kind.ALBUM


def unseal(data: bytes) -> tuple[Header, list[bytes], bytes]:
  """Checks a file, and returns its header, its coded strings and its extras."""
  content = features.parse(data)
  numbers, strings = features.numbers(content, _HEADER), features.strings(content, _STRINGS)
  if len(numbers) <= 2:
    raise features.not_ours()
  if numbers[0] > VERSION:
    raise errors.Error(f"the file has format version {numbers[0]} and this "
                       f"program reads up to {VERSION}; upgrade tfc-inference")
  if numbers[0] < 1 or len(numbers) != HEADER_LENGTH:
    raise errors.damaged("bad header")
  header, extras = Header(*numbers[:-1]), extras_after(content, 2)
  if (numbers[-1] != checksum(numbers[:-1], strings)
      or header.extras_checksum != extras_checksum(extras)):
    raise errors.damaged("wrong checksum")
  # The header does not tell of an annex, so one whose key was hit shows only as stray bytes.
  known = {key: values for key, values in content.items()
           if key in (_HEADER, _STRINGS, _EXTRAS, _ANNEX, MODEL_NAME) and values}
  if len(features.serialize(known)) != len(data):
    raise errors.damaged("stray bytes")
  if header.kind not in list(Kind):
    raise errors.damaged("unknown kind")
  check_size(header.height, header.width)
  return header, strings, extras


def check_size(height: int, width: int) -> None:
  try:
    pictures.check_size(height, width)
  except errors.Error as error:
    raise errors.damaged(f"it claims {width}x{height} pixels") from error


def encode_records(records: Mapping[str, bytes]) -> bytes:
  return b"".join(_HEAD.pack(name.encode(), len(data)) + data
                  for name, data in sorted(records.items()))


def decode_records(part: bytes) -> dict[str, bytes]:
  records, reached = {}, 0
  for name, start, reached in _spans(part):
    records[name] = part[start:reached]
  if reached != len(part):
    raise errors.damaged("cut extras")
  return records


def join_extras(main: bytes, annex: bytes) -> bytes:
  return main + encode_records({_DIVIDER: annex}) if annex else main


def split_extras(extras: bytes) -> tuple[bytes, bytes]:
  """Inverts `join_extras`."""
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
