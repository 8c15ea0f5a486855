"""What the tests of formats compare."""

import io

import helpers
import numpy as np
from PIL import Image, ImageCms

from tfc_inference.images import image_files

RGB = helpers.photo(24, 32)
GRAY = RGB[..., 1]
ALPHA = np.broadcast_to(np.linspace(128, 255, 32).astype(np.uint8), GRAY.shape)
RGBA = np.dstack([RGB, ALPHA])
RED = np.broadcast_to(np.uint8([200, 40, 40]), RGB.shape).copy()
# RED in sRGB, if it is in one of these spaces. Worked out from their published matrices.
FROM_ADOBE, FROM_P3, FROM_SWAPPED = (233, 35, 35), (218, 0, 26), (40, 200, 40)
DEEP = "the depth is reduced to 8 bits"


def check(data, expected, *warnings, within=0):
  """The file gives these pixels, and just one warning with each of these texts."""
  picture, losses = image_files.decode(data)
  assert picture.to_array().shape == np.shape(expected)
  assert helpers.distance(picture.to_array(), expected) <= within
  assert len(losses) == len(warnings), losses
  assert all(any(text in loss for loss in losses) for text in warnings), losses
  return picture


def in_srgb(picture):
  """The pixels of the decoded PNG file, as a viewer shows them."""
  image = Image.open(io.BytesIO(image_files.encode_png(picture)))
  if profile := image.info.get("icc_profile"):
    image = ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"))
  return np.asarray(image)


def check_colour(data, expected, within=2):
  assert helpers.distance(in_srgb(image_files.decode(data)[0])[0, 0], np.array(expected)) <= within


def deep(pixels):
  return pixels * np.uint16(257)


def blended(pixels, matte):
  """With alpha as the last channel."""
  opacity = pixels[..., -1:] / 255
  colours = np.rint(pixels[..., :-1] * opacity + matte * (1 - opacity))
  return np.dstack([colours, pixels[..., -1]]).astype(np.uint8)


def inks(pixels):
  """CMYK without black, which is plain to convert, and any further channels."""
  return np.dstack([255 - pixels[..., :3], np.zeros_like(pixels[..., 0]), pixels[..., 3:]])
