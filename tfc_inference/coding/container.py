"""The `.tfci` file: a PackedTensors message. See docs/file-format.md."""

import dataclasses
import enum
from collections.abc import Sequence

import tensorflow as tf
from google.protobuf import message

from tfc_inference import errors
from tfc_inference.imaging import pictures
from tfc_inference.runtime.libraries import tfc

VERSION = 2
HEADER_LENGTH = 8
# The tensors that every decoder reads. Extras follow them.
SIGNATURE = (tf.TensorSpec([HEADER_LENGTH], tf.int64),
             tf.TensorSpec([None], tf.string))


class Kind(enum.IntEnum):
  PLAIN = 0
  BITS_BACK = 1
  ALBUM = 2
  LOSSLESS = 3


@dataclasses.dataclass(frozen=True)
class Header:
  """The fields before the checksum, in their order."""

  version: int
  kind: int
  fingerprint: int
  height: int
  width: int
  position: int
  extras_checksum: int


def checksum(fields: tf.Tensor, strings: tf.Tensor) -> tf.Tensor:
  """32 bits of FarmHash, the one stable hash that a SavedModel can compute."""
  lengths = tf.cast(tf.strings.length(strings), tf.int64)
  numbers = tf.strings.as_string(tf.concat([fields, lengths], 0))
  text = tf.strings.reduce_join(tf.concat([numbers, strings], 0), separator=",")
  return tf.strings.to_hash_bucket_fast(text, 2 ** 32)


def extras_checksum(extras: bytes) -> int:
  if not extras:
    return 0
  return int(checksum(tf.zeros([0], tf.int64), tf.constant([extras])))


def seal(header: Header, strings: tf.Tensor) -> list[tf.Tensor]:
  """The tensors of `SIGNATURE`. In a graph, the header may hold tensors."""
  fields = tf.stack([tf.cast(field, tf.int64) if tf.is_tensor(field)
                     else tf.constant(int(field), tf.int64)
                     for field in vars(header).values()])
  return [tf.concat([fields, [checksum(fields, strings)]], 0), strings]


def pack(tensors: Sequence[tf.Tensor], extras: bytes) -> bytes:
  packed = tfc.PackedTensors()
  packed.pack([*tensors, tf.constant([extras])] if extras else tensors)
  # PackedTensors writes its map in an order that changes between processes.
  example = tf.train.Example.FromString(packed.string)
  return example.SerializeToString(deterministic=True)


def unpack(data: bytes,
           dtypes: Sequence[tf.DType]) -> tuple[list[tf.Tensor], bytes]:
  """Inverts `pack`. A tensor that is absent or of another type is empty."""
  try:
    *tensors, extras = tfc.PackedTensors(data).unpack([*dtypes, tf.string])
  except (message.DecodeError, ValueError, OverflowError) as error:
    raise _not_ours() from error
  return tensors, b"".join(extras.numpy())


def peek(data: bytes) -> Header | None:
  """The header, unchecked. The files of TFC's scripts have none."""
  (fields,), _ = unpack(data, [tf.int64])
  return Header(*fields.numpy().tolist()[:-1]) if len(fields) == HEADER_LENGTH else None


def fingerprint(data: bytes) -> int | None:
  header = peek(data)
  return header.fingerprint if header else None


def is_from_tfc(data: bytes) -> bool:
  """Whether the third tensor is a height and width, as in all of TFC's scripts."""
  (_, _, shape), _ = unpack(data, [tf.int64] * 3)
  return len(shape) == 2


def unseal(data: bytes) -> tuple[Header, list[bytes], bytes]:
  """Checks a file, and returns its header, its coded strings and its extras."""
  (fields, strings), extras = unpack(data, [spec.dtype for spec in SIGNATURE])
  numbers = fields.numpy().tolist()
  if len(numbers) <= 2:
    raise _not_ours()
  if numbers[0] > VERSION:
    raise errors.Error(f"the file has format version {numbers[0]} and this "
                       f"program reads up to {VERSION}; upgrade tfc-inference")
  if numbers[0] < 1 or len(numbers) != HEADER_LENGTH:
    raise errors.damaged("bad header")
  header = Header(*numbers[:-1])
  if (numbers[-1] != checksum(fields[:-1], strings)
      or header.extras_checksum != extras_checksum(extras)):
    raise errors.damaged("wrong checksum")
  if header.kind not in list(Kind):
    raise errors.damaged("unknown kind")
  check_size(header.height, header.width)
  return header, strings.numpy().tolist(), extras


def check_size(height: int, width: int) -> None:
  try:
    pictures.check_size(height, width)
  except errors.Error as error:
    raise errors.damaged(f"it claims {width}x{height} pixels") from error


def _not_ours() -> errors.Error:
  return errors.Error("the file is damaged, cut short or not a .tfci file; give "
                      "a whole file that compress wrote")
