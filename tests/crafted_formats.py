"""Photoshop files as psd-tools writes them, and JP2, BMP and AVIF from their specifications."""

import struct

import imagecodecs
import numpy as np
from psd_tools import psd as photoshop
from psd_tools.constants import Compression, Tag
from psd_tools.psd import color_mode_data, header, image_data, image_resources, layer_and_mask


def box(name, body):
  return struct.pack(">I4s", 8 + len(body), name) + body


def psd(planes, kind, layers=0, resources=(), palette=b"", packed=False, version=1, bits=None):
  """Takes `[height, width, channels]`. The layers are empty; their count has Photoshop's sign."""
  planes = np.atleast_3d(planes)
  (height, width, channels), bits = planes.shape, bits or 8 * planes.itemsize
  planes = planes.transpose(2, 0, 1).astype(planes.dtype.newbyteorder(">"))
  file = photoshop.PSD(
      header.FileHeader(b"8BPS", version, channels, height, width, bits, kind),
      color_mode_data.ColorModeData(palette),
      image_resources.ImageResources([(key, image_resources.ImageResource(key=key, data=body))
                                      for key, body in dict(resources).items()]),
      image_data=image_data.ImageData(Compression.RLE if packed else Compression.RAW))
  file.image_data.set_data([(np.packbits(plane, -1) if bits == 1 else plane).tobytes()
                            for plane in planes], file.header)
  if layers:
    stack = (layers, layer_and_mask.LayerRecords([layer_and_mask.LayerRecord()] * abs(layers)),
             layer_and_mask.ChannelImageData([layer_and_mask.ChannelDataList()] * abs(layers)))
    blocks = photoshop.TaggedBlocks()
    if bits > 8:
      blocks.set_data(Tag(b"Lr%d" % bits), *stack)
    file.layer_and_mask_information = layer_and_mask.LayerAndMaskInformation(
        layer_and_mask.LayerInfo(*stack if bits <= 8 else ()),
        layer_and_mask.GlobalLayerMaskInfo(), blocks)
  data = file.tobytes()
  assert len(list(photoshop.PSD.frombytes(data)._iter_layers())) == abs(layers)
  return data


def jp2(pixels, *boxes, colour=None, **options):
  """A file with further `boxes` in its header, which OpenJPEG is checked to accept."""
  stream = imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", **{"reversible": True, **options})
  shape, bits = np.atleast_3d(pixels).shape, options.get("bitspersample", 8 * pixels.itemsize)
  boxes = (box(b"ihdr", struct.pack(">IIHBB2x", *shape, bits - 1, 7)),
           box(b"colr", colour or struct.pack(">B2xI", 1, 16 + (shape[2] < 3))), *boxes)
  data = b"".join([box(b"jP  ", b"\r\n\x87\n"), box(b"ftyp", b"jp2 \0\0\0\0jp2 "),
                   box(b"jp2h", b"".join(boxes)), box(b"jp2c", stream)])
  assert imagecodecs.jpeg2k_decode(data).shape[:2] == shape[:2]
  return data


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
