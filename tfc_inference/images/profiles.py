"""Writes an ICC profile for a colour space that a file gives in numbers, and reads one."""

import struct
from collections.abc import Sequence

import numpy as np

# The x and y of white, red, green and blue, as in PNG's cHRM.
SRGB = (.3127, .329, .64, .33, .3, .6, .15, .06)
ADOBE_RGB = (.3127, .329, .64, .33, .21, .71, .15, .06)
ADOBE_GAMMA = 563 / 256
# By their number in ITU-T H.273.
BY_CODE_POINT = {9: (.3127, .329, .708, .292, .17, .797, .131, .046),
                 11: (.314, .351, .68, .32, .265, .69, .15, .06),
                 12: (.3127, .329, .68, .32, .265, .69, .15, .06)}
_D50 = np.array([.9642, 1., .8249])
_BRADFORD = np.array([[.8951, .2664, -.1614], [-.7502, 1.7135, .0367], [.0389, -.0685, 1.0296]])
_SRGB_CURVE = (2.4, 1 / 1.055, .055 / 1.055, 1 / 12.92, .04045)
_COLORANTS, _CURVES = (b"rXYZ", b"gXYZ", b"bXYZ"), (b"rTRC", b"gTRC", b"bTRC")
_HEADER_BYTES = 128


def from_primaries(primaries: Sequence[float], gamma: float | None = None) -> bytes | None:
  """An RGB profile, with sRGB's curve if `gamma` is None. None for impossible numbers."""
  if len(primaries) != len(SRGB) or not all(0 <= value < 1 for value in primaries):
    return None
  x, y = np.reshape(primaries, [4, 2]).T
  points = np.array([x, y, 1 - x - y])
  if y[0] < .1 or abs(np.linalg.det(points[:, 1:])) < .01 or not .1 < (gamma or 1) < 10:
    return None
  white, lights = points[:, 0] / y[0], points[:, 1:]
  shares = np.linalg.solve(lights, white)
  if shares.min() <= 0:
    return None
  to_d50 = np.linalg.solve(_BRADFORD, np.diag(_BRADFORD @ _D50 / (_BRADFORD @ white)) @ _BRADFORD)
  colorants = (to_d50 @ (lights * shares)).T
  tags = {name: _numbers(b"XYZ ", row) for name, row in zip(_COLORANTS, colorants, strict=True)}
  return _profile(b"RGB ", {b"chad": _numbers(b"sf32", to_d50.ravel()), **tags,
                            **dict.fromkeys(_CURVES, _curve(gamma))})


def with_srgb_curve(profile: bytes) -> bytes:
  """Takes a profile for which `curve` gives one."""
  tags = _tags(profile)
  kept = {name: tags[name] for name in (*_COLORANTS, b"chad") if name in tags}
  return _profile(profile[16:20], kept | {name: _curve(None) for name in (*_CURVES, b"kTRC")
                                          if name in tags})


def primaries(profile: bytes) -> tuple[float, ...] | None:
  """Those of an RGB profile, as they are under D50."""
  try:
    tags = _tags(profile)
    lights = np.array([struct.unpack_from(">3i", tags[name], 8) for name in _COLORANTS], float)
  except (KeyError, struct.error):
    return None
  points = np.vstack([lights.sum(0), lights])
  if points.sum(1).min() <= 0:
    return None
  return tuple((points[:, :2] / points.sum(1, keepdims=True)).ravel().tolist())


def curve(profile: bytes, shades: np.ndarray) -> np.ndarray | None:
  """The light that `shades` stand for, if one curve for all channels says that."""
  try:
    tags = _tags(profile)
    data, *others = {tags[name] for name in ([b"kTRC"] if profile[16:20] == b"GRAY" else _CURVES)}
    if others or b"A2B0" in tags:
      return None
    if data.startswith(b"curv"):
      table = np.frombuffer(data, ">u2", int.from_bytes(data[8:12], "big"), 12)
      if len(table) < 2:
        return shades ** (table[0] / 256 if len(table) else 1)
      return np.interp(shades, np.linspace(0, 1, len(table)), table / 65535)
    kind = int.from_bytes(data[8:10], "big")
    numbers = np.frombuffer(data, ">i4", {0: 1, 3: 5}[kind], 12) / 65536
    gamma, a, b, c, d = numbers if kind else (numbers[0], 1, 0, 0, 0)
    return np.where(shades < d, c * shades, np.maximum(a * shades + b, 0) ** abs(gamma))
  except (LookupError, ValueError, struct.error):
    return None


def _tags(profile: bytes) -> dict[bytes, bytes]:
  count = struct.unpack_from(">I", profile, _HEADER_BYTES)[0]
  table = profile[_HEADER_BYTES + 4:][:12 * min(count, 100)]  # LittleCMS takes no more.
  return {name: profile[start:start + size]
          for name, start, size in struct.iter_unpack(">4sII", table)}


def _fixed(values: Sequence[float] | np.ndarray) -> bytes:
  return np.rint(np.multiply(values, 65536)).astype(">i4").tobytes()


def _numbers(kind: bytes, values: np.ndarray) -> bytes:
  return kind + bytes(4) + _fixed(values)


def _curve(gamma: float | None) -> bytes:
  return struct.pack(">4s4xH2x", b"para", 0 if gamma else 3) + _fixed(
      [gamma] if gamma else _SRGB_CURVE)


def _text(text: str) -> bytes:
  return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", 2 * len(text), 28) + text.encode(
      "utf-16-be")


def _profile(space: bytes, tags: dict[bytes, bytes]) -> bytes:
  tags = {b"desc": _text("The original's colours"), b"cprt": _text("CC0"),
          b"wtpt": _numbers(b"XYZ ", _D50), **tags}
  table, body, start = b"", b"", _HEADER_BYTES + 4 + 12 * len(tags)
  for name, data in tags.items():
    table += struct.pack(">4sII", name, start + len(body), len(data))
    body += data + bytes(-len(data) % 4)
  header = struct.pack(">I4xI4s4s4s6H4s28x", start + len(body), 0x4300000, b"mntr", space, b"XYZ ",
                       2000, 1, 1, 0, 0, 0, b"acsp") + _fixed(_D50)
  return header.ljust(_HEADER_BYTES, b"\0") + struct.pack(">I", len(tags)) + table + body
