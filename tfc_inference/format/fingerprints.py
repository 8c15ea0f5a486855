"""FarmHash's `Fingerprint64`, the one stable hash that a SavedModel can compute."""

import struct

_MASK = 2 ** 64 - 1
_K0, _K1, _K2 = 0xc3a5c85c97cb3127, 0xb492b66fbe98f273, 0x9ae16a3b2f90404f
_BLOCK = struct.Struct("<8Q")


def of(data: bytes) -> int:
  return (_of_long(data) if len(data) > 64 else _of_short(data)) & _MASK


def _turn(value: int, bits: int) -> int:
  value &= _MASK
  return value >> bits | value << 64 - bits


def _fold(value: int) -> int:
  value &= _MASK
  return value ^ value >> 47


def _mix(first: int, second: int, factor: int) -> int:
  return _fold((second ^ _fold((first ^ second) * factor)) * factor) * factor


def _of_short(data: bytes) -> int:
  length = len(data)
  factor = _K2 + 2 * length

  def word(start: int, size: int = 8) -> int:
    return int.from_bytes(data[start:][:size], "little")

  if not data:
    return _K2
  if length < 4:
    return _fold((data[0] + (data[length // 2] << 8)) * _K2 ^ (length + 4 * data[-1]) * _K0) * _K2
  if length < 8:
    return _mix(length + 8 * word(0, 4), word(-4), factor)
  if length <= 16:
    a, b = word(0) + _K2, word(-8)
    return _mix(_turn(b, 37) * factor + a, (_turn(a, 25) + b) * factor, factor)
  a, b, c = word(0) * (_K1 if length <= 32 else _K2), word(8), word(-8) * factor
  y = _turn(a + b, 43) + _turn(c, 30) + word(-16) * _K2
  z = _mix(y, a + _turn(b + _K2, 18) + c, factor)
  if length <= 32:
    return z
  e, f, g = word(16) * factor, word(24), (y + word(-32)) * factor
  return _mix(_turn(e + f, 43) + _turn(g, 30) + (z + word(-24)) * factor,
              e + _turn(f + a, 18) + g, factor)


def _of_long(data: bytes) -> int:
  y = 81 * _K1 + 113
  x, z = 81 * _K2 + _BLOCK.unpack_from(data)[0], _fold(y * _K2 + 113) * _K2
  v, w, factor, weight = (0, 0), (0, 0), _K1, 1
  whole = (len(data) - 1) // 64
  # The last block overlaps the one before, and has factors of its own.
  for index, words in enumerate(_BLOCK.iter_unpack(data[:64 * whole] + data[-64:])):
    if index == whole:
      factor, weight, start = _K1 + 2 * (z & 255), 9, w[0] + (len(data) - 1) % 64
      v, w = (v[0] + start, v[1]), (v[0] + 2 * start, w[1])
    x = _turn(x + y + v[0] + words[1], 37) * factor ^ w[1] * weight
    y = _turn(y + v[1] + words[6], 42) * factor + v[0] * weight + words[5]
    z = _turn(z + w[0], 33) * factor
    v = _absorb(words[:4], v[1] * factor, x + w[0])
    w = _absorb(words[4:], z + w[1], y + words[2])
    x, z = z, x
  return _mix(_mix(v[0], w[0], factor) + _fold(y) * _K0 + z, _mix(v[1], w[1], factor) + x, factor)


def _absorb(words: tuple[int, ...], a: int, b: int) -> tuple[int, int]:
  a += words[0]
  total = a + words[1] + words[2]
  return (total + words[3]) & _MASK, (_turn(a + b + words[3], 21) + _turn(total, 44) + a) & _MASK
