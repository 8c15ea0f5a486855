"""Spends side information on choosing symbols, and gets it back from them.

The bytes get a length and a checksum, are padded with zeros, and are XORed with
a fixed random stream, so that any input draws a fair sample. The ANS coder eats
that stream from its start. What it leaves of the bytes travels in the file.
"""

import hashlib
import struct
import types
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from tfc_inference import errors

_FRAME = struct.Struct("<II")
_WORD = np.dtype("<u4")
_STATE_WORDS = 2


def streams() -> types.ModuleType:
  """constriction's stream codes. It has no wheel for some platforms, so it may be absent."""
  try:
    import constriction
  except ImportError as error:
    raise errors.Error("bits-back coding needs the package constriction; install Rust, which "
                       "builds it, and then run: pip install 'constriction~=0.5.0'") from error
  return constriction.stream


def choose(info: bytes, tables: np.ndarray,
           frequencies: Sequence[np.ndarray]) -> tuple[np.ndarray, bytes, int]:
  """Decodes `info` into symbols.

  Args:
    info: Any bytes.
    tables: For each symbol, its index into `frequencies`.
    frequencies: Integer weights of the symbols 0, 1, ... under each table.

  Returns:
    The symbols, the rest that `recover` needs too, and how many bits of `info`
    there was room for without making the rest longer.
  """
  if len(info) >= 2 ** 30:
    raise errors.Error("side information must be under 1 GiB; send it separately")
  framed = _FRAME.pack(len(info), zlib.crc32(info)) + info
  frame_words = -(-len(framed) // _WORD.itemsize)
  # No symbol takes a whole word, so the padding never runs out.
  words = max(frame_words, tables.size + 2 * _STATE_WORDS)
  stream = _whiten(np.frombuffer(framed.ljust(words * _WORD.itemsize, b"\0"), _WORD))
  coder = streams().stack.AnsCoder(stream[::-1].astype(np.uint32), seal=True)
  symbols = np.empty(tables.size, np.int32)
  for places, model in _by_table(tables, frequencies):
    symbols[places] = coder.decode(model, len(places))
  left = coder.get_compressed()
  eaten = words - (len(left) - _STATE_WORDS)
  rest = left[words - max(frame_words, eaten):]
  free_bits = 8 * max(eaten * _WORD.itemsize - _FRAME.size, 0)
  return symbols.reshape(tables.shape), rest.astype(_WORD).tobytes(), free_bits


def recover(symbols: np.ndarray, rest: bytes, tables: np.ndarray,
            frequencies: Sequence[np.ndarray]) -> bytes:
  """The inverse of `choose`."""
  failure = errors.damaged("its side information does not check out")
  sizes = np.array([len(row) for row in frequencies])[tables]
  if (len(rest) % _WORD.itemsize or len(rest) < _STATE_WORDS * _WORD.itemsize
      or np.any((symbols < 0) | (symbols >= sizes))):
    raise failure
  ans_coder = streams().stack.AnsCoder
  try:
    coder = ans_coder(np.frombuffer(rest, _WORD).astype(np.uint32))
    for places, model in reversed(list(_by_table(tables, frequencies))):
      coder.encode_reverse(symbols.ravel()[places].astype(np.int32), model)
    stream = coder.get_compressed(unseal=True)[::-1]
  except (ValueError, AssertionError) as error:
    raise failure from error
  framed = _whiten(stream).tobytes().ljust(_FRAME.size, b"\xff")
  length, checksum = _FRAME.unpack_from(framed)
  info = framed[_FRAME.size:_FRAME.size + length]
  if len(info) != length or zlib.crc32(info) != checksum:
    raise failure
  return info


def _whiten(words: np.ndarray) -> np.ndarray:
  key = hashlib.shake_128(b"tfc-inference").digest(len(words) * _WORD.itemsize)
  return (words ^ np.frombuffer(key, _WORD)).astype(_WORD)


def _by_table(tables: np.ndarray,
              frequencies: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, object]]:
  """The places that use each table, in raster order, and the table's model."""
  order = np.argsort(tables.ravel(), kind="stable")
  used, starts = np.unique(tables.ravel()[order], return_index=True)
  for table, places in zip(used, np.split(order, starts[1:]), strict=True):
    yield places, streams().model.Categorical(frequencies[table].astype(np.float64), perfect=False)
