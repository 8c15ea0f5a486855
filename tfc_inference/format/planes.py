"""Exact planes of 8 or 16 bits, as differences under LZMA: alpha, and 16-bit lossless images."""

import lzma

import numpy as np

from tfc_inference import errors

_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 2 ** 23}]
# Along how many axes differences are taken: masks pack best with none, and gradients with both.
_ORDERS = range(3)
# The order of a 16-bit image is chosen on about so many samples from its middle.
_SAMPLE = 2 ** 18
# So many bytes are unpacked at a time.
_CHUNK = 2 ** 22


def encode_alpha(alpha: np.ndarray) -> bytes:
  """Returns the `alph` record of uint8 `[height, width]`."""
  return min((bytes([order]) + _packed(_differences(alpha, order)) for order in _ORDERS), key=len)


def decode_alpha(data: bytes, height: int, width: int) -> np.ndarray:
  if not data or data[0] not in _ORDERS:
    raise errors.damaged("bad alpha")
  return _summed(_unpacked(data[1:], (height, width), "alpha"), data[0])


def encode_16_bits(pixels: np.ndarray) -> bytes:
  """Returns the string of a 16-bit lossless file, from uint16 `[height, width, 1 to 4]`."""
  planes = np.moveaxis(pixels, -1, 0).copy()
  if len(planes) > 2:
    planes[0:3:2] -= planes[1]

  def packed(planes: np.ndarray, order: int) -> bytes:
    # With the offset, a small difference of either sign has a high byte of zero.
    values = _differences(planes, order) + np.uint16(128)
    return _packed(np.stack([values >> 8, values], 1).astype(np.uint8))

  rows = max(_SAMPLE // pixels[0].size, 8)
  sample = planes[:, max((len(pixels) - rows) // 2, 0):][:, :rows]
  order = min(_ORDERS, key=lambda order: len(packed(sample, order)))
  return bytes([len(planes), order]) + packed(planes, order)


def channels(data: bytes) -> int:
  """How many a 16-bit lossless file has, from its string."""
  if len(data) < 2 or not 1 <= data[0] <= 4 or data[1] not in _ORDERS:
    raise errors.damaged("bad lossless data")
  return data[0]


def decode_16_bits(data: bytes, height: int, width: int) -> np.ndarray:
  halves = _unpacked(data[2:], (channels(data), 2, height, width), "lossless data")
  planes = halves[:, 0].astype(np.uint16)
  planes <<= 8
  planes |= halves[:, 1]
  planes -= np.uint16(128)
  _summed(planes, data[1])
  if len(planes) > 2:
    planes[0] += planes[1]
    planes[2] += planes[1]
  return np.moveaxis(planes, 0, -1)


def _differences(planes: np.ndarray, order: int) -> np.ndarray:
  for axis in (-2, -1)[:order]:
    planes = np.diff(planes, axis=axis, prepend=planes.dtype.type(0))
  return planes


def _summed(planes: np.ndarray, order: int) -> np.ndarray:
  """Inverts `_differences`, in place."""
  for axis in (-2, -1)[:order]:
    np.cumsum(planes, axis, planes.dtype, planes)
  return planes


def _packed(values: np.ndarray) -> bytes:
  return lzma.compress(values.tobytes(), lzma.FORMAT_RAW, filters=_LZMA)


def _unpacked(data: bytes, shape: tuple[int, ...], what: str) -> np.ndarray:
  """Returns uint8 of this shape. Memory is touched only as far as the data goes."""
  decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
  values, done = np.empty(shape, np.uint8).ravel(), 0
  try:
    while done <= len(values) and not decoder.eof and (chunk := decoder.decompress(data, _CHUNK)):
      values[done:done + len(chunk)] = np.frombuffer(chunk, np.uint8)[:len(values) - done]
      data, done = b"", done + len(chunk)
  except lzma.LZMAError as error:
    raise errors.damaged(f"bad {what}") from error
  if done != len(values):
    raise errors.damaged(f"bad {what}")
  return values.reshape(shape)
