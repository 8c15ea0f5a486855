"""What a picture has beyond RGB: grayness, alpha, its colour space, its metadata and its grain."""

import dataclasses
import struct
import zlib

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container, planes
from tfc_inference.format import grain as grain_lib
from tfc_inference.images import pictures

# The records that a reader must know. All others go in the annex.
_MAIN = ("alph", container.LOSSY_ALPHA, "cHRM", "gAMA", "gray", "iCCP")
GRAIN = "grai"
_RESOLUTION = struct.Struct(">2d")
_LENGTH = struct.Struct(">I")
# So many rows are converted at a time, to spare memory.
_BAND = 256


def describe(picture: pictures.Picture, is_lossless: bool = False) -> bytes:
  """Empty for a colourful sRGB picture without alpha or metadata.

  A lossless file needs no record of what its own pixels tell.
  """
  found, kept = dict(picture.colour), picture.metadata
  for name, data in (("iCCP", found.get("iCCP")), ("eXIf", kept.exif), ("xmp ", kept.xmp)):
    if data:
      found[name] = zlib.compress(data, 9)
  if kept.dpi:
    found["dpi "] = _RESOLUTION.pack(*kept.dpi)
  if picture.is_gray and picture.pixels.dtype == np.uint8:
    found["gray"] = b""
  elif not is_lossless and picture.is_gray_as_rgb:
    found["gry3"] = b""
  if not is_lossless and picture.alpha is not None:
    found["alph"] = planes.encode_alpha(picture.alpha)
  main = {name: found.pop(name) for name in _MAIN if name in found}
  return container.join_extras(container.encode_records(main), container.encode_records(found))


def alpha_size(extras: bytes) -> int:
  """The bytes of exact alpha."""
  return len(_records(extras).get("alph", b""))


def encode_lossy_alpha(plane: container.Bitstream) -> bytes:
  """Returns the record for alpha that is the gray of this plain or mixed file."""
  return struct.pack(">H", plane.rate_index) + b"".join(
      _LENGTH.pack(len(string)) + string for string in plane.strings)


def with_lossy_alpha(extras: bytes, record: bytes) -> bytes:
  """Returns `extras` with that record in place of their alpha."""
  main, annex = container.split_extras(extras)
  found = container.decode_records(main) | {container.LOSSY_ALPHA: record}
  found.pop("alph", None)
  return container.join_extras(container.encode_records(found), annex)


def lossy_alpha(file: container.Bitstream) -> container.Bitstream | None:
  """Inverts `encode_lossy_alpha`, if the file has that record. Its strings are not checked."""
  if (record := (found := _records(file.extras)).get(container.LOSSY_ALPHA)) is None:
    return None
  strings: list[bytes] = []
  end = 2
  while end + _LENGTH.size <= len(record) and len(strings) < 3:
    start = end + _LENGTH.size
    end = start + _LENGTH.unpack_from(record, end)[0]
    strings.append(record[start:end])
  if end != len(record) or "alph" in found or file.kind in container.WITHOUT_LOSS:
    raise errors.damaged("bad alpha")
  kind = container.Kind.MIXED if len(strings) == 3 else container.Kind.PLAIN
  return dataclasses.replace(file, kind=kind, strings=strings, extras=b"",
                             rate_index=int.from_bytes(record[:2], "big"))


def with_grain(extras: bytes, record: bytes) -> bytes:
  """Returns `extras` with that record of grain, or with none if it is empty."""
  main, annex = container.split_extras(extras)
  found = container.decode_records(annex) | {GRAIN: record}
  if not record:
    del found[GRAIN]
  return container.join_extras(main, container.encode_records(found))


def without_grain(data: bytes) -> bytes:
  """Returns any file as it would be if it had been written without grain."""
  if container.peek(data) is None:
    return data
  header, strings, extras = container.unseal(data)
  return data if not has_grain(extras) else bytes(container.Bitstream(
      header.fingerprint, header.version, header.kind, strings, (header.height, header.width),
      header.rate_index, with_grain(extras, b"")))


def has_grain(extras: bytes) -> bool:
  return GRAIN in _records(extras)


def grain(file: container.Bitstream) -> grain_lib.Grain | None:
  if (record := _records(file.extras).get(GRAIN)) is None:
    return None
  if file.kind in container.WITHOUT_LATENTS:
    raise errors.damaged("bad grain")
  return grain_lib.Grain.from_record(record, *file.size)


def check(file: container.Bitstream) -> None:
  """Raises an `Error` for damaged extras, in far less memory than the pixels will take."""
  colour_space(file.extras)
  metadata(file.extras)
  grain(file)
  if "alph" in (found := _records(file.extras)):
    planes.decode_alpha(found["alph"], *file.size)
  if file.kind == container.Kind.LOSSLESS_16 and found.keys() & {"alph", "gray", "gry3"}:
    raise errors.damaged("bad extras")


def restore(pixels: np.ndarray, extras: bytes) -> pictures.Picture:
  """Returns the picture that `describe` was given, with the colours that a decoder found.

  `pixels` are uint8 RGB, or RGBA where the decoder also found the alpha. Those of a 16-bit file
  have all their channels already.
  """
  found = _records(extras)
  if found.keys() & {"alph", "gray", "gry3"}:
    colours, alpha = pixels[..., :3], pixels[..., 3:]
    if "gray" in found or "gry3" in found:
      colours = gray(colours) if "gray" in found else gray(colours).repeat(3, -1)
    if "alph" in found:
      alpha = planes.decode_alpha(found["alph"], *pixels.shape[:2])
    pixels = np.dstack([colours, alpha]) if alpha.size else colours
  return pictures.Picture(pixels, colour_space(extras), metadata=metadata(extras))


def gray(rgb: np.ndarray) -> np.ndarray:
  """Returns uint8 `[height, width, 1]`: the rounded mean of the three colours."""
  result = np.empty((*rgb.shape[:2], 1), np.uint8)
  for top in range(0, len(rgb), _BAND):
    result[top:top + _BAND] = (rgb[top:top + _BAND].sum(-1, np.uint16, keepdims=True) + 1) // 3
  return result


def mode(extras: bytes, has_own_alpha: bool = False) -> str:
  """Pillow's name for the channels that `restore` gives."""
  found = _records(extras)
  return ("L" if "gray" in found else "RGB") + "A" * (
      has_own_alpha or bool(found.keys() & {"alph", container.LOSSY_ALPHA}))


def colour_space(extras: bytes) -> dict[str, bytes]:
  found = _records(extras)
  space = {name: found[name] for name in pictures.COLOUR_CHUNK_SIZES if name in found}
  if any(len(data) != pictures.COLOUR_CHUNK_SIZES[name] for name, data in space.items()):
    raise errors.damaged("bad colour space")
  if "iCCP" in found:
    space["iCCP"] = _inflate(found["iCCP"], pictures.MAX_PROFILE_BYTES, "colour profile")
  return space


def metadata(extras: bytes) -> pictures.Metadata:
  found, dpi = _records(extras), None
  exif, xmp = (_inflate(found[name], pictures.MAX_METADATA_BYTES, "metadata")
               if name in found else b"" for name in ("eXIf", "xmp "))
  if "dpi " in found:
    if len(found["dpi "]) == _RESOLUTION.size:
      dpi = pictures.resolution(_RESOLUTION.unpack(found["dpi "]))
    if dpi is None:
      raise errors.damaged("bad resolution")
  return pictures.Metadata(exif, xmp, dpi)


def is_main_part(data: bytes) -> bool:
  return data[:4].decode("latin-1") in _MAIN


def _records(extras: bytes) -> dict[str, bytes]:
  """An unknown record is passed over in the annex, so that later releases can add some."""
  main, annex = map(container.decode_records, container.split_extras(extras))
  if not set(main) <= set(_MAIN):
    raise errors.damaged("unknown extras")
  return annex | main


def _inflate(data: bytes, limit: int, what: str) -> bytes:
  decoder = zlib.decompressobj()
  try:
    plain = decoder.decompress(data, limit + 1)
  except zlib.error as error:
    raise errors.damaged(f"bad {what}") from error
  if not decoder.eof:
    raise errors.damaged(f"bad {what}")
  return plain
