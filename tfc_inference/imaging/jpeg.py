"""Takes a JPEG file apart, as forgivingly as viewers do."""

import functools
import io
import re
from collections.abc import Sequence

from PIL import JpegImagePlugin

from tfc_inference import errors
from tfc_inference.imaging import source

SIGNATURE = b"\xff\xd8\xff"
_END = b"\xff\xd9"
# Any marker but those that stand alone inside a scan.
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_SCAN, _JFIF, _APP1, _APP2, _ADOBE, _COMMENT = 0xda, 0xe0, 0xe1, 0xe2, 0xee, 0xfe
_FRAMES = (0xc0, 0xc1, 0xc2, 0xc3, 0xc9, 0xca, 0xcb)
_PROGRESSIVE_FRAMES = (0xc2, 0xca)
_EXIF, _XMP, _ICC = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
# Zeros beyond these at the end of a file stand for a part that never arrived.
_MOST_FINAL_ZEROS = 4


def take_apart(data: bytes) -> source.Source:
  result, kept, segments = source.Source(b""), [], []
  place = copied = scan_start = 0
  while (match := _MARKER.search(data, place)) and match[0] != _END:
    marker, start = match[0][1], match.end()
    place = start + max(int.from_bytes(data[start:start + 2], "big"), 2)
    body = data[start + 2:place]
    segments.append((marker, body))
    if marker == _SCAN:
      scan_start = place
    if _is_metadata(marker, body) or place > len(data):
      kept.append(data[copied:match.start()])
      copied = place
  _note(segments, result)
  if not 0 < scan_start <= len(data):
    raise errors.damaged("no pixels")
  if match:
    result.data = b"".join([*kept, data[copied:match.end()]])
    return result
  rest = data[copied:]
  rest = rest[:len(rest.rstrip(b"\0")) + _MOST_FINAL_ZEROS].rstrip(b"\xff")
  result.data = b"".join([*kept, rest, _END])
  result.losses.append(source.NO_END)
  result.check_whole = functools.partial(
      _check_whole, result.data, segments, len(_RESTART.findall(data, scan_start)))
  return result


def _is_metadata(marker: int, body: bytes) -> bool:
  """The JFIF and Adobe segments are not: they tell what the channels mean."""
  if marker in (_JFIF, _ADOBE):
    return len(body) < 12
  return _JFIF < marker <= _COMMENT


def _note(segments: Sequence[tuple[int, bytes]], result: source.Source) -> None:
  def labelled(wanted: int, label: bytes) -> list[bytes]:
    return [body[len(label):] for marker, body in segments
            if marker == wanted and body.startswith(label)]

  if parts := labelled(_APP1, _EXIF):
    result.info["exif"] = b"".join(parts)
  if parts := labelled(_APP1, _XMP):
    result.info["xmp"] = parts[0]
  if labelled(_APP2, b"MPF\0"):
    result.losses.append(source.MORE_FRAMES)
  # Each part of a profile starts with its number and their count.
  if parts := sorted(set(labelled(_APP2, _ICC))):
    if all(part[1:2] == bytes([len(parts) % 256]) for part in parts):
      result.info["icc_profile"] = b"".join(part[2:] for part in parts)
    else:
      result.losses.append("the colour profile is damaged and is left out")


def _check_whole(data: bytes, segments: Sequence[tuple[int, bytes]], restarts: int) -> None:
  """A whole last scan reads nothing more, so what follows it cannot change the picture."""
  if not _has_every_scan(segments):
    raise errors.damaged("pixels are missing")
  pixels, restart = _pixels(data), bytes([0xff, 0xd0 + restarts % 8])
  for filler in (bytes(range(1, 255)), bytes(range(170, 0, -1))):
    if _pixels(data.removesuffix(_END) + filler + restart + filler + _END) != pixels:
      raise errors.damaged("pixels are missing")


def _has_every_scan(segments: Sequence[tuple[int, bytes]]) -> bool:
  """Whether the scans reach the last bit of every coefficient of every channel."""
  kind, frame = next(segment for segment in segments if segment[0] in _FRAMES)
  missing = {(channel, index) for channel in frame[6::3] for index in range(64)}
  for scan in (body for marker, body in segments if marker == _SCAN):
    first, last, bits = scan[-3:] if kind in _PROGRESSIVE_FRAMES else (0, 63, 0)
    if bits % 16 == 0:
      missing -= {(channel, index) for channel in scan[1:-3:2] for index in range(first, last + 1)}
  return not missing


def _pixels(data: bytes) -> bytes:
  with JpegImagePlugin.JpegImageFile(io.BytesIO(data)) as image:
    return image.tobytes()
