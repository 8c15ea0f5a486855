"""Photoshop, BMP and AVIF files, written from their specifications."""

import struct

import imagecodecs
import numpy as np


def box(name, body):
  return struct.pack(">I4s", 8 + len(body), name) + body


def psd(planes, kind, layers=0, resources=(), palette=b"", packed=False, version=1, bits=None):
  """Takes `[height, width, channels]`. Of the layers only their count is written."""
  planes = np.atleast_3d(planes)
  (height, width, channels), bits = planes.shape, bits or 8 * planes.itemsize
  rows = planes.transpose(2, 0, 1).reshape(-1, width).astype(planes.dtype.newbyteorder(">"))
  rows = [(np.packbits(row) if bits == 1 else row).tobytes() for row in rows]
  if packed:
    rows = [imagecodecs.packbits_encode(row) for row in rows]
    rows.insert(0, np.array([len(row) for row in rows], f">u{2 * version}").tobytes())

  def part(body, size=4 * version):
    return len(body).to_bytes(size, "big") + body

  count = part(struct.pack(">h", layers))
  if bits > 8:
    count = part(b"") + bytes(4) + b"8BIMLr%d" % bits + count
  listed = b"".join(struct.pack(">4sH2x", b"8BIM", number) + part(body, 4) + bytes(len(body) % 2)
                    for number, body in dict(resources).items())
  header = struct.pack(">4sH6xHIIHH", b"8BPS", version, channels, height, width, bits, kind)
  return b"".join([header, part(palette, 4), part(listed, 4), part(count if layers else b""),
                   struct.pack(">H", packed), *rows])


def bmp(pixels, bits, palette=b"", alpha_mask=0, space=b"sRGB", numbers=(0,) * 12, profile=b""):
  """Version 5. Takes the bytes of each row, whose length is a multiple of 4."""
  height, width = len(pixels), pixels[0].size * 8 // bits
  data, start = pixels[::-1].tobytes(), 14 + 124 + len(palette)
  return b"".join([
      struct.pack("<2sI4xI", b"BM", start + len(data) + len(profile), start),
      struct.pack("<IiiHH16xI16xI4s12I4xII4x", 124, width, height, 1, bits, len(palette) // 4,
                  alpha_mask, space[::-1], *numbers, start - 14 + len(data), len(profile)),
      palette, data, profile])


def with_properties(heif, *properties):
  """Gives the picture in an AVIF file more properties, ahead of its turns."""
  def grown(data, name, more):
    place = data.index(name) - 4
    return data[:place] + struct.pack(">I", size(data, name) + more) + data[place + 4:]

  def size(data, name):
    return struct.unpack_from(">I", data, data.index(name) - 4)[0]

  place, names = heif.index(b"ipco") + 4, []
  end = place - 8 + size(heif, b"ipco")
  while place < end:
    names.append(heif[place + 4:place + 8])
    place += struct.unpack_from(">I", heif, place)[0]
  count_at, added = heif.index(b"ipma") + 14, b"".join(properties)
  indices = list(heif[count_at + 1:count_at + 1 + heif[count_at]])
  turns = [index for index in indices if names[(index & 127) - 1] in (b"irot", b"imir")]
  new = [len(names) + 1 + index | 128 * body.startswith(b"clap", 4)
         for index, body in enumerate(properties)]
  listed = [index for index in indices if index not in turns] + new + turns
  data = (heif[:end] + added + heif[end:count_at] + bytes([len(listed), *listed])
          + heif[count_at + 1 + len(indices):])
  more = len(added) + len(new)
  for name, by in {b"meta": more, b"iprp": more, b"ipco": len(added), b"ipma": len(new)}.items():
    data = grown(data, name, by)
  # libavif gives each item one extent, and no base.
  data, table = bytearray(data), data.index(b"iloc") + 10
  for item in range(struct.unpack_from(">H", data, table)[0]):
    place = table + 2 + 14 * item + 6
    struct.pack_into(">I", data, place, struct.unpack_from(">I", data, place)[0] + more)
  return bytes(data)
