"""Image files that Pillow cannot write."""

import struct
import zlib

import numpy as np
from PIL import ImageCms

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
# The same profile with its red and green primaries exchanged.
SWAPPED = SRGB.replace(b"rXYZ", b"____").replace(b"gXYZ", b"rXYZ").replace(b"____", b"gXYZ")


def chunk(name, body):
  return (struct.pack(">I", len(body)) + name.encode() + body
          + struct.pack(">I", zlib.crc32(name.encode() + body)))


def png(width, height, depth, colour_type, rows, **chunks):
  parts = {"IHDR": struct.pack(">IIBB3x", width, height, depth, colour_type), **chunks,
           "IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
  return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts.items())


def png_of(pixels, **chunks):
  """Takes 8 or 16 bits, and one to four channels."""
  pixels = np.atleast_3d(pixels)
  height, width, channels = pixels.shape
  rows = [row.astype(f">u{pixels.itemsize}").tobytes() for row in pixels]
  return png(width, height, 8 * pixels.itemsize, (0, 4, 2, 6)[channels - 1], rows, **chunks)


def tiff_of(pixels, order="<", tags=()):
  """Takes gray or RGB of any type, and further tags of 16-bit numbers."""
  pixels = np.atleast_3d(pixels)
  height, width, channels = pixels.shape
  data = pixels.astype(pixels.dtype.newbyteorder(order)).tobytes()
  tags = {256: width, 257: height, 258: 8 * pixels.itemsize, 259: 1, 262: 1 + (channels > 1),
          273: 8, 277: channels, 278: height, 279: len(data),
          339: "_uif".index(pixels.dtype.kind), **dict(tags)}
  entries = b""
  for tag in sorted(tags):
    values = np.array(tags[tag], order + "u2").tobytes()
    entries += struct.pack(order + "HHI4s", tag, 3, len(values) // 2,
                           struct.pack(order + "I", 8 + len(data)) if len(values) > 4 else values)
    data += values * (len(values) > 4)
  return (struct.pack(order + "2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(data)) + data
          + struct.pack(order + "H", len(tags)) + entries + bytes(4))


def with_segment(jpeg, marker, body):
  return jpeg[:2] + struct.pack(">BBH", 255, marker, len(body) + 2) + body + jpeg[2:]
