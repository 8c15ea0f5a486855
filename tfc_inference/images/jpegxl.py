"""Reads and writes JPEG XL with the libjxl that comes with imagecodecs.

It calls libjxl's C interface, because the wrapper gives pixels without their colour space, and
those of a lossy file with a profile in linear light.
"""

import contextlib
import ctypes
import ctypes.util
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.images import colour, hdr, pictures, source

_SUCCESS, _NEEDS_BUFFER, _BASIC_INFO, _COLOUR, _FRAME_DONE = 0, 5, 0x40, 0x100, 0x1000
_ORIGINAL, _DECODED = 0, 1  # Which of the two colour spaces.
_TYPES = {np.float32: 0, np.uint8: 2, np.uint16: 3}  # JxlDataType.
_ALPHA, _BLACK = 0, 4
_D65, _CUSTOM, _P3, _SRGB_CURVE = 1, 2, 11, 13
_OLDEST_VERSION = 9000


class _Info(ctypes.Structure):
  """JxlBasicInfo."""

  _fields_ = [*((name, ctypes.c_uint32) for name in (
      "has_container", "width", "height", "bits", "exponent_bits", "intensity", "least_intensity",
      "is_relative", "linear_below", "has_original_samples", "has_preview", "has_animation",
      "orientation", "colours", "extra_channels", "alpha_bits", "alpha_exponent_bits",
      "is_premultiplied")), ("rest", ctypes.c_uint32 * 64)]


class _Encoding(ctypes.Structure):
  """JxlColorEncoding."""

  _fields_ = [("space", ctypes.c_int), ("white", ctypes.c_int), ("white_xy", ctypes.c_double * 2),
              ("primaries", ctypes.c_int), ("primaries_xy", ctypes.c_double * 6),
              ("curve", ctypes.c_int), ("gamma", ctypes.c_double), ("intent", ctypes.c_int)]


class _Format(ctypes.Structure):
  """JxlPixelFormat."""

  _fields_ = [("channels", ctypes.c_uint32), ("type", ctypes.c_int), ("order", ctypes.c_int),
              ("alignment", ctypes.c_size_t)]


class _Decoder:
  """A JxlDecoder, whose functions are called by their names without that prefix."""

  def __init__(self, library: Any):
    self.library, self._handle = library, ctypes.c_void_p(library.JxlDecoderCreate(None))
    if not self._handle:
      raise MemoryError

  def status(self, name: str, *arguments: Any) -> int:
    return getattr(self.library, "JxlDecoder" + name)(self._handle, *arguments)

  def call(self, name: str, *arguments: Any, expected: int = _SUCCESS) -> None:
    if self.status(name, *arguments) != expected:
      raise errors.damaged(f"libjxl fails in {name}")

  def profile(self, which: int) -> bytes:
    size = ctypes.c_size_t()
    self.call("GetICCProfileSize", which, ctypes.byref(size))
    pictures.check_metadata_size(size.value)
    buffer = ctypes.create_string_buffer(size.value)
    self.call("GetColorAsICCProfile", which, buffer, size)
    return buffer.raw


@functools.cache
def _library(module_path: str) -> Any:
  """A module gives the functions of the libraries that it links, but not on Windows."""
  library = ctypes.CDLL(module_path)
  if not hasattr(library, "JxlDecoderVersion") and (path := ctypes.util.find_library("jxl")):
    library = ctypes.CDLL(path)
  if not hasattr(library, "JxlDecoderVersion") or library.JxlDecoderVersion() < _OLDEST_VERSION:
    raise errors.Error("this is a JPEG XL file, which needs libjxl 0.9 or later on this system; "
                       "install it, or convert the file to PNG")
  library.JxlDecoderCreate.restype = ctypes.c_void_p
  return library


@contextlib.contextmanager
def _opened(data: bytes) -> Iterator[tuple[_Decoder, _Info]]:
  decoder = _Decoder(_library(source.library("JPEG XL", "imagecodecs._jpegxl").__file__))
  try:
    decoder.call("SubscribeEvents", _BASIC_INFO | _COLOUR | _FRAME_DONE)
    decoder.call("SetKeepOrientation", 1)
    decoder.call("SetUnpremultiplyAlpha", 1)
    decoder.call("SetInput", data, ctypes.c_size_t(len(data)))
    decoder.call("ProcessInput", expected=_BASIC_INFO)
    info = _Info()
    decoder.call("GetBasicInfo", ctypes.byref(info))
    yield decoder, info
  finally:
    decoder.status("Destroy")


def take_apart(data: bytes) -> source.Source:
  """Reads the header and the metadata of a JPEG XL file."""
  with _opened(data) as (decoder, info):
    kinds = []
    for index in range(info.extra_channels):
      channel = (ctypes.c_int * 32)()  # JxlExtraChannelInfo, which starts with the kind.
      decoder.call("GetExtraChannelInfo", ctypes.c_size_t(index), channel)
      kinds.append(channel[0])
  result = source.Source(data, {"may_be_dark": True}, orientation=info.orientation)
  if info.is_premultiplied:
    result.losses.append(source.UNBLENDED)
  if info.has_animation:
    result.losses.append(source.MORE_FRAMES)
  if len(kinds) > (_ALPHA in kinds) + (_BLACK in kinds):
    result.losses.append(source.MORE_CHANNELS)
  if _BLACK in kinds:
    raise source.unsupported("JPEG XL in CMYK")
  if info.has_container:
    _note_boxes(data, result)
  result.size, result.read = (info.height, info.width), functools.partial(_read, result)
  return result


def _note_boxes(data: bytes, result: source.Source) -> None:
  for name, body in source.boxes(data):
    if name == b"brob" and body[:4] in (b"Exif", b"xml "):
      codecs = source.library("JPEG XL", "imagecodecs")
      try:
        name, body = body[:4], bytes(codecs.brotli_decode(body[4:],
                                                          out=pictures.MAX_METADATA_BYTES))
      except RuntimeError:
        result.losses.append(
            source.Notice("some metadata is damaged or too large, and is left out"))
    if name == b"Exif":
      result.info["exif"] = body[4 + int.from_bytes(body[:4], "big"):]
    elif name == b"xml ":
      result.info["xmp"] = body
    elif name == b"jhgm":
      result.losses.append(source.GAIN_MAP)


def _read(file: source.Source) -> source.Samples:
  with _opened(file.data) as (decoder, info):
    decoder.call("ProcessInput", expected=_COLOUR)
    file.info |= _colour(decoder, info, file.losses)
    bits = max(info.bits, info.alpha_bits)
    dtype = np.float32 if info.exponent_bits or bits > 16 else np.uint16 if bits > 8 else np.uint8
    values = np.empty([info.height, info.width, info.colours + bool(info.alpha_bits)], dtype)
    decoder.call("ProcessInput", expected=_NEEDS_BUFFER)
    layout = _Format(values.shape[2], _TYPES[dtype])
    decoder.call("SetImageOutBuffer", ctypes.byref(layout), ctypes.c_void_p(values.ctypes.data),
                 ctypes.c_size_t(values.nbytes))
    decoder.call("ProcessInput", expected=_FRAME_DONE)
  return source.Samples(values, "L" if info.colours == 1 else "RGB")


def _colour(decoder: _Decoder, info: _Info, losses: list[str]) -> dict[str, Any]:
  """Asks for the pixels in the original's colour space, and returns the `info` for them."""
  encoding = _Encoding()
  if decoder.status("GetColorAsEncodedProfile", _ORIGINAL, ctypes.byref(encoding)) == _SUCCESS:
    if (encoding.curve in (hdr.PQ, hdr.HLG) and encoding.white == _D65
        and encoding.primaries != _CUSTOM):
      primaries = 12 if encoding.primaries == _P3 else encoding.primaries or 1
      return {"colour_chunks": {"cICP": bytes([primaries, encoding.curve, 0, 1])}}
  elif not info.has_original_samples:
    _ask_for_gamut(decoder, info, losses)
  return {"icc_profile": decoder.profile(_DECODED)}


def _ask_for_gamut(decoder: _Decoder, info: _Info, losses: list[str]) -> None:
  """Some versions of libjxl fail to give a lossy file in its profile, but all take primaries."""
  wanted = _Encoding(space=info.colours == 1, white=_D65, primaries=_P3, curve=_SRGB_CURVE)
  if info.colours > 1:
    if points := colour.primaries_of(decoder.profile(_ORIGINAL)):
      own = _Encoding(0, _CUSTOM, points[:2], _CUSTOM, points[2:], _SRGB_CURVE)
      if decoder.status("SetPreferredColorProfile", ctypes.byref(own)) == _SUCCESS:
        return
    losses.append("the colours are converted to Display P3")
  decoder.call("SetPreferredColorProfile", ctypes.byref(wanted))


def encode(picture: pictures.Picture) -> bytes:
  """A lossless file of the pixels, as sRGB, with their EXIF and XMP."""
  data = source.library("JPEG XL", "imagecodecs").jpegxl_encode(
      np.ascontiguousarray(picture.to_array()), lossless=True, effort=3, usecontainer=True)
  kept = picture.metadata
  boxes = {b"Exif": kept.exif and bytes(4) + kept.exif, b"xml ": kept.xmp}
  return b"".join([data, *(source.box(name, body) for name, body in boxes.items() if body)])
