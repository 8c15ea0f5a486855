"""Develops a camera's raw file with LibRaw."""

import io
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.images import jpeg, source, tiff

DEVELOPED = (f"the camera raw data is developed with standard settings, and {source.REDUCED}; "
             "keep the original to edit it")
# The EXIF orientation for each of LibRaw's.
_TURNS = (1, 2, 4, 3, 5, 8, 6, 7)
_SRGB_CURVE = (2.4, 12.92)


def take_apart(data: bytes) -> source.Source:
  rawpy = source.library("camera raw", "rawpy")
  file = rawpy.RawPy()
  unreadable = errors.Error("this camera raw file is cut short, or of a kind that LibRaw does not "
                            "know; export the picture as PNG")
  try:
    file.open_buffer(io.BytesIO(data))
    sizes = file.sizes
  except rawpy.LibRawError as error:
    raise unreadable from error
  result = source.Source(data, losses=[DEVELOPED], turn=_TURNS[sizes.flip & 7])

  def read() -> source.Samples:
    with file:
      try:
        file.unpack()
        values = file.postprocess(use_camera_wb=True, gamma=_SRGB_CURVE, user_flip=0)
      except rawpy.LibRawError as error:
        raise unreadable from error
      if not data.startswith(tiff.SIGNATURES):
        result.info |= _preview_metadata(file, rawpy)
    values = np.atleast_3d(values)
    return source.Samples(values, "L" if values.shape[2] == 1 else "RGB")

  # The developed picture is sRGB, whatever the camera's EXIF says of its own JPEG.
  result.info |= {"srgb": 0, "is_raw": True}
  result.reader = source.Reader((sizes.height, sizes.width), read)
  return result


def _preview_metadata(file: Any, rawpy: Any) -> dict[str, bytes]:
  try:
    preview = file.extract_thumb()
    info = jpeg.take_apart(preview.data).info if isinstance(preview.data, bytes) else {}
  except (rawpy.LibRawError, errors.Error):
    return {}
  return {key: info[key] for key in ("exif", "xmp") if key in info}
