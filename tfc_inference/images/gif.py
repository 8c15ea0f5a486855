"""What Pillow passes over in a GIF file."""

from tfc_inference.images import source

_EXTENSION, _CONTROL, _PROFILE = b"!", b"\xf9", b"ICCRGBG1012"


def take_apart(data: bytes) -> source.Source:
  result, kept = source.Source(data), bytearray(data)
  if data[12]:
    result.info["aspect"] = 64, data[12] + 15
  place = 13 + (6 << (data[10] & 7) if data[10] & 0x80 else 0)
  while data[place:place + 1] == _EXTENSION:
    if data[place + 1:place + 2] == _CONTROL:
      # Pillow applies its limit to what would replace the first frame, which nobody sees.
      kept[place + 3] &= ~0x1c
    place, blocks = place + 2, []
    while data[place]:
      blocks.append(data[place + 1:place + 1 + data[place]])
      place += 1 + data[place]
    place += 1
    if blocks[:1] == [_PROFILE]:
      result.info["icc_profile"] = b"".join(blocks[1:])
  result.data = bytes(kept)
  return result
