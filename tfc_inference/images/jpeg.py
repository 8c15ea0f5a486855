"""Takes a JPEG file apart, as forgivingly as viewers do, and lays out the metadata of a new one."""

import contextlib
import functools
import io
import re
import struct
from collections.abc import Sequence

from PIL import JpegImagePlugin

from tfc_inference import errors
from tfc_inference.images import metadata, source, xmp_packets

SIGNATURE = b"\xff\xd8\xff"
_END = b"\xff\xd9"
# Any marker but those that stand alone inside a scan.
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_SCAN, _JFIF, _APP1, _APP2, _ADOBE, _COMMENT = 0xda, 0xe0, 0xe1, 0xe2, 0xee, 0xfe
_FRAMES = (0xc0, 0xc1, 0xc2, 0xc3, 0xc9, 0xca, 0xcb)
_PROGRESSIVE_FRAMES = (0xc2, 0xca)
_CHECKED_FRAMES = (0xc0, 0xc1, 0xc2)
_EXIF, _XMP, _ICC = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_SEGMENT_BYTES, _XMP_PART_BYTES = 65533, 65400
# Photoshop's resource that holds IPTC's datasets, and XMP's property for some of those.
_APP13, _IPTC = 0xed, re.compile(rb"(?s)8BIM\x04\x04(?:\0\0|\x04IPTC\0)(.{4})")
_IPTC_TEXTS = {b"\2\x05": "dc:title", b"\2\x19": "dc:subject", b"\2\x50": "dc:creator",
               b"\2\x74": "dc:rights", b"\2\x78": "dc:description"}
# In the index of a multi-picture file (CIPA DC-007): its tag, and two classes of picture.
_MP_ENTRIES, _MP_PREVIEW, _MP_FRAME = 0xb002, 1, 2
# Zeros beyond these at the end of a file stand for a part that never arrived.
_MOST_FINAL_ZEROS = 4
_FILLERS = (bytes(range(1, 255)), bytes(range(170, 0, -1)))
_FILLER_BEFORE_RESTART = 32
_ZEROS_OF_A_BLOCK = 256


def take_apart(data: bytes) -> source.Source:
  """Reads the metadata, and leaves Pillow a file without it that has an end mark."""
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
  _judge(segments, result)
  if match:
    result.data = b"".join([*kept, data[copied:match.end()]])
    result.losses += _trailer_losses(data[match.end():], segments, result.info.get("xmp", b""))
    result.check_whole = functools.partial(_check_scans, result, segments)
    return result
  rest = data[copied:]
  rest = rest[:len(rest.rstrip(b"\0")) + _MOST_FINAL_ZEROS].rstrip(b"\xff")
  result.data = b"".join([*kept, rest, _END])
  result.losses.append(source.NO_END)
  result.check_whole = functools.partial(
      _check_whole, result.data, segments)
  return result


def _is_metadata(marker: int, body: bytes) -> bool:
  """Whether decoding can do without a segment. JFIF's and Adobe's say what the channels mean."""
  if marker in (_JFIF, _ADOBE):
    return len(body) < 12
  return _JFIF < marker <= _COMMENT


def _labelled(segments: Sequence[tuple[int, bytes]], wanted: int, label: bytes) -> list[bytes]:
  """What follows `label` in each segment that has the marker `wanted` and starts so."""
  return [body[len(label):] for marker, body in segments
          if marker == wanted and body.startswith(label)]


def _trailer_losses(trailer: bytes, segments: Sequence[tuple[int, bytes]], xmp: bytes) -> list[str]:
  """Warnings for what follows the picture, which may be the others of a multi-picture file."""
  losses, index = source.trailer_losses(trailer, xmp), _labelled(segments, _APP2, b"MPF\0")
  if not index or SIGNATURE not in trailer:
    return losses
  kinds = set()
  with contextlib.suppress(struct.error):
    tags = metadata.TagDirectory(index[0])
    entries = struct.iter_unpack(tags.order + "I12x", tags.bytes_of(_MP_ENTRIES)[16:])
    kinds = {attributes >> 16 & 0xff for attributes, in entries}
  named = [loss for loss in losses if loss in (source.VIDEO, source.GAIN_MAP, source.DEPTH_MAP)]
  if kinds == {_MP_PREVIEW}:
    return named or [source.Notice("the preview is left out")]
  # Where the index does not say what they are, a picture of the main one's size is a frame.
  has_twin = re.search(rb"(?s)\xff[\xc0-\xc2]\0." + re.escape(_frame(segments)[1][:6]), trailer)
  if _MP_FRAME in kinds or (has_twin and not named and b"Container:Directory" not in xmp):
    return [source.MORE_FRAMES, *named]
  return named or ["the pictures that are attached to the main one are left out"]


def metadata_segments(exif: bytes = b"", xmp: bytes = b"") -> bytes:
  """The segments for EXIF and XMP of any size. Pillow refuses what is too large for one."""
  exif, size = exif.removeprefix(_EXIF), _SEGMENT_BYTES - len(_EXIF)
  bodies = [_EXIF + exif[at:at + size] for at in range(0, len(exif), size)]
  if len(_XMP + xmp) > _SEGMENT_BYTES:
    main, guid, rest = xmp_packets.split(xmp, _XMP_PART_BYTES)
    bodies += [_XMP + main, *(
        _EXTENDED_XMP + guid + struct.pack(">II", len(rest), at) + rest[at:at + _XMP_PART_BYTES]
        for at in range(0, len(rest), _XMP_PART_BYTES))]
  elif xmp:
    bodies.append(_XMP + xmp)
  return b"".join(struct.pack(">BBH", 0xff, _APP1, 2 + len(body)) + body for body in bodies)


def iptc_texts(data: bytes) -> dict[str, list[bytes]]:
  """The title, keywords, author, copyright and caption among IPTC's datasets, by XMP's names."""
  texts: dict[str, list[bytes]] = {}
  place = 0
  while data.startswith(b"\x1c", place):
    end = place + 5 + int.from_bytes(data[place + 3:place + 5], "big")
    if name := _IPTC_TEXTS.get(data[place + 1:place + 3]):
      texts.setdefault(name, []).append(data[place + 5:end])
    place = end
  return texts


def _note_xmp(main: bytes, parts: Sequence[bytes], result: source.Source) -> None:
  """Each of the `parts` of extended XMP starts with its GUID, the whole length and its offset."""
  result.info["xmp"] = main
  if parts := sorted({part for part in parts if part[:32] in main}):
    rest = b"".join(part[40:] for part in parts)
    joined = len(rest) == int.from_bytes(parts[0][32:36], "big") and xmp_packets.join(main, rest)
    result.info |= {"xmp": joined} if joined else {"lost_metadata": "the damaged extended XMP"}


def _note(segments: Sequence[tuple[int, bytes]], result: source.Source) -> None:
  labelled = functools.partial(_labelled, segments)
  if parts := labelled(_APP1, _EXIF):
    result.info["exif"] = b"".join(parts)
  if parts := labelled(_APP1, _XMP):
    _note_xmp(parts[0], labelled(_APP1, _EXTENDED_XMP), result)
  if match := _IPTC.search(resources := b"".join(labelled(_APP13, b"Photoshop 3.0\0"))):
    result.info["texts"] = iptc_texts(resources[match.end():][:int.from_bytes(match[1], "big")])
  # Each part of a profile starts with its number and their count.
  if parts := sorted(set(labelled(_APP2, _ICC))):
    if all(part[1:2] == bytes([len(parts) % 256]) for part in parts):
      result.info["icc_profile"] = b"".join(part[2:] for part in parts)
    else:
      result.losses.append(source.BAD_PROFILE)


def _frame(segments: Sequence[tuple[int, bytes]]) -> tuple[int, bytes]:
  for segment in segments:
    if segment[0] in _FRAMES:
      return segment
  if any(marker in (0xc5, 0xc6, 0xc7, 0xde, 0xf7) for marker, _ in segments):
    raise source.unsupported("hierarchical JPEG or JPEG-LS")
  raise errors.damaged("no pixels")


def _judge(segments: Sequence[tuple[int, bytes]], result: source.Source) -> None:
  kind, frame = _frame(segments)
  if frame[0] != 8:
    raise source.unsupported(f"JPEG with {frame[0]} bits")
  if not any(frame[1:3]):
    raise source.unsupported("JPEG that gives its height only at its end")
  if kind not in _CHECKED_FRAMES:
    result.losses.append(source.unchecked("lossless or arithmetic JPEG"))
  if frame[5] == 4 and not any(marker == _ADOBE for marker, _ in segments):
    result.losses.append(source.unchecked("CMYK JPEG without Adobe's mark"))


def _check_whole(data: bytes, segments: Sequence[tuple[int, bytes]]) -> None:
  """Raises an `Error` if a file without its end mark lacks pixels too."""
  if _unsent(segments) or _is_made_up(data, _FILLERS):
    raise errors.damaged("pixels are missing")


def _check_scans(file: source.Source, segments: Sequence[tuple[int, bytes]]) -> None:
  """Raises an `Error` if a scan ends early, where libjpeg would fill in gray."""
  kind, frame = _frame(segments)
  scans = [body for marker, body in segments if marker == _SCAN]
  is_progressive = kind in _PROGRESSIVE_FRAMES
  begun = {channel for scan in scans if not is_progressive or scan[-3] == 0
           for channel in scan[1:-3:2]}
  if len(begun) < len(set(frame[6::3])):
    raise errors.damaged("pixels are missing")
  if is_progressive and _unsent(segments):  # The standard allows that.
    file.losses.append(
        source.Notice("the last scans are missing, so the picture lacks some detail"))
  if kind not in _CHECKED_FRAMES:  # Arithmetic coding leaves out final zeros by design.
    return
  fillers = _FILLERS[:1 + is_progressive]
  if _is_made_up(file.data, fillers):
    # Some encoders lose a scan's last bits. libjpeg ends that one block as if zeros followed.
    if is_progressive or _is_made_up(file.data, fillers, _ZEROS_OF_A_BLOCK):
      raise errors.damaged("pixels are missing")
    file.losses.append(source.Notice("a few blocks of pixels are damaged at their ends"))


def _unsent(segments: Sequence[tuple[int, bytes]]) -> bool:
  """Whether the scans fail to reach the last bit of some coefficient of some channel."""
  kind, frame = _frame(segments)
  missing = {(channel, index) for channel in frame[6::3] for index in range(64)}
  for scan in (body for marker, body in segments if marker == _SCAN):
    first, last, bits = scan[-3:] if kind in _PROGRESSIVE_FRAMES else (0, 63, 0)
    if bits % 16 == 0:
      missing -= {(channel, index) for channel in scan[1:-3:2] for index in range(first, last + 1)}
  return bool(missing)


def _is_made_up(data: bytes, fillers: Sequence[bytes], zeros: int = 0) -> bool:
  """Whether bytes added after the scans change the pixels, which shows that a scan is cut."""
  pixels = _pixels(data)
  return any(_pixels(_filled(data, bytes(zeros), filler)) != pixels for filler in fillers)


def _filled(data: bytes, zeros: bytes, filler: bytes) -> bytes:
  """The file, with filler after each scan and before each restart mark."""
  parts, copied, place = [], 0, 0
  while (match := _MARKER.search(data, place)) and match[0] != _END:
    place = match.end() + max(int.from_bytes(data[match.end():match.end() + 2], "big"), 2)
    if match[0][1] == _SCAN and (end := _MARKER.search(data, place)):
      marks = _RESTART.findall(data, place, end.start())
      if any(mark[1] != 0xd0 + index % 8 for index, mark in enumerate(marks)):
        raise errors.damaged("pixels are missing")
      *runs, last = (run.rstrip(b"\xff") for run in _RESTART.split(data[place:end.start()]))
      parts.append(data[copied:place])
      for run, mark in zip(runs, marks, strict=True):
        parts += [run, zeros, filler[:_FILLER_BEFORE_RESTART], mark]
      parts += [last, zeros, filler, bytes([0xff, 0xd0 + len(marks) % 8]), filler]
      copied = place = end.start()
  return b"".join([*parts, data[copied:]])


def _pixels(data: bytes) -> bytes:
  with JpegImagePlugin.JpegImageFile(io.BytesIO(data)) as image:
    return image.tobytes()
