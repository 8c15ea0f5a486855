"""What phones put in a photo's file beside the picture: a video, a gain map, a depth map."""

import re

VIDEO = "the video in this motion photo is left out"
GAIN_MAP = "the HDR gain map is left out, so highlights are as on an ordinary screen"
DEPTH_MAP = "the depth map is left out"
_MOVIE = re.compile(rb"\0\0\0.ftyp|MotionPhoto_Data", re.DOTALL)
_MOTION = re.compile(rb"""(?:MicroVideo|MotionPhoto)\s*(?:=\s*["']|>)\s*1""")
_GAIN = re.compile(rb"hdrgm:Version|HDRGainMapVersion|urn:iso:std:iso:ts:21496")
# Cameras end ordinary photos with a few notes of their own.
_MOST_NOTES = 1024
_POINTER = rb"(?:G?Camera:(?:MicroVideo|MotionPhoto)\w*|G?Container:Directory|hdrgm:\w+)"
_POINTERS = re.compile(rb"""\s%s\s*=\s*(?:"[^"]*"|'[^']*')|<(%s)\b[^<>]*(?:/>|>.*?(?:</\1>|\Z))"""
                       % (_POINTER, _POINTER), re.DOTALL)


def in_trailer(trailer: bytes, xmp: bytes, is_expected: bool = False) -> list[str]:
  """A line for each thing that follows a picture's end.

  Args:
    trailer: Those bytes.
    xmp: The picture's XMP data.
    is_expected: Whether the file announced more frames there.
  """
  trailer, lines = trailer.strip(b"\0\xff"), []
  if trailer and (_MOTION.search(xmp) or _MOVIE.search(bytes(3) + trailer)):
    lines.append(VIDEO)
  if trailer and (_GAIN.search(xmp) or _GAIN.search(trailer)):
    lines.append(GAIN_MAP)
  if len(trailer) > _MOST_NOTES and not lines and not is_expected:
    lines.append(f"{len(trailer):,} bytes after the picture's end are left out")
  return lines


def without_pointers(xmp: bytes) -> bytes:
  """A viewer would look for the video or the gain map that the XMP data promises."""
  return _POINTERS.sub(b"", xmp)
