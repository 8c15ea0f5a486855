"""Arrays to bytes and back.

The functions import TensorFlow only when called, so that `load_model` gets to
choose its kernels whatever the order of a program's imports.
"""

from typing import TYPE_CHECKING

import numpy as np

from tfc_inference import errors, loading, options
from tfc_inference.imaging import pictures

if TYPE_CHECKING:
  from tfc_inference.inference import family


def compress(model: "family.Model", image: np.ndarray, *,
             quality: float | None = None, lmbda: float | None = None,
             target_bpp: float | None = None, target_psnr: float | None = None,
             preset: str | None = None, method: str | None = None,
             steps: int | None = None, seed: int = 0,
             side_info: bytes = b"") -> bytes:
  """Compresses an image into the contents of a `.tfci` file.

  Args:
    model: What `load_model` returned.
    image: uint8, `[height, width]` or `[height, width, channels]`: gray, gray
      and alpha, RGB or RGBA. Alpha is kept exactly.
    quality: From 1 to 7, fractions too, for a variable-rate model. Default: 4.
    lmbda: The trade-off to refine for, in place of `quality`, for any model.
    target_bpp: Instead, aim for 97% to 100% of this many bits per pixel.
    target_psnr: Instead, aim for this PSNR in dB or up to 0.15 dB more.
    preset: "fast", "default", "best" or "paper".
    method: "soft" (the default), "sga", "map", "ste", "noise", "anneal" or
      "none". With a bits-back model: "bb_sga", "bb_no_sga" or "bb_plain".
    steps: How many steps of refinement, in place of the preset's number.
    seed: For the refinement's noise.
    side_info: Bytes to carry in the free bits. Needs a bits-back model, and
      the bundled model stands for the bundled one.

  Returns:
    The file's bytes.

  Raises:
    Error: If an argument is wrong, or a target is out of reach.
  """
  from tfc_inference.encoding import encoder
  chosen = options.Options(quality, lmbda, target_bpp, target_psnr, preset, method,
                           steps, seed)
  picture = pictures.Picture.from_array(image)
  model, side_info = _checked(model), _as_bytes(side_info, "side_info")
  if side_info or method in options.BITS_BACK_METHODS:
    model = loading.for_bits_back(model)
  return encoder.Encoder(model, chosen).encode([picture], side_info)[0].data


def decompress(model: "family.Model", data: bytes) -> np.ndarray:
  """Decodes to uint8 pixels. Gray comes back as `[height, width]`.

  Raises:
    Error: If `data` is damaged, too new, or from another model.
  """
  data = _as_bytes(data, "data")
  return decode(loading.for_file(_checked(model), data), data).to_array()


def read_side_info(model: "family.Model", data: bytes) -> bytes:
  """Recovers the `side_info` that `compress` was given, by running BBVI again."""
  from tfc_inference.families.bits_back import coder
  data = _as_bytes(data, "data")
  return coder.read_side_info(loading.for_file(_checked(model), data), data)


def decode(model: "family.Model", data: bytes) -> pictures.Picture:
  from tfc_inference.coding import extras
  return extras.restore(*model.read(data))


def _checked(model: object) -> "family.Model":
  from tfc_inference.inference import family
  if not isinstance(model, family.Model):
    raise errors.Error(f"the model is a {type(model).__name__}; give what load_model "
                       "returns, after saving the model if it is a Keras one")
  return model


def _as_bytes(data: object, name: str) -> bytes:
  if not isinstance(data, bytes | bytearray | memoryview):
    raise errors.Error(f"{name} must be bytes, not {type(data).__name__}")
  return bytes(data)
