"""Arrays to bytes and back.

The functions import TensorFlow only when called, so that `load_model` gets to
choose its kernels whatever the order of a program's imports.
"""

from typing import TYPE_CHECKING

import numpy as np

from tfc_inference import errors, loading, options
from tfc_inference.format import extras
from tfc_inference.imaging import pictures
from tfc_inference.tf_runtime import forking, plan

if TYPE_CHECKING:
  from tfc_inference.inference import family


def compress(model: "family.Model", image: np.ndarray, *,
             quality: float | None = None, lmbda: float | None = None,
             target_bpp: float | None = None, target_psnr: float | None = None,
             preset: str | None = None, method: str | options.RoundingRule | None = None,
             steps: int | None = None, seed: int = 0, side_info: bytes = b"",
             metric: str | None = None, importance: np.ndarray | None = None,
             exact_hidden: bool = False, max_seconds: float | None = None,
             device: str | None = None, xla: str | None = None) -> bytes:
  """Compresses an image into the contents of a `.tfci` file.

  The model's encoder gives a first guess at the latents, a search refines them for this
  image, and the file is decoded once to check it. `decompress` needs only the model and
  the bytes:

    model = tfc_inference.load_model()
    data = tfc_inference.compress(model, pixels, quality=5)
    decoded = tfc_inference.decompress(model, data)

  Threads may share a model. A forked child of a process that has used one may not.

  Args:
    model: What `load_model` returned.
    image: uint8, `[height, width]` or `[height, width, channels]`: gray, gray
      and alpha, RGB or RGBA. Alpha is kept exactly.
    quality: From 1 to 9, fractions too, for a variable-rate model. The paper's model
      goes up to 7. Default: 4.
    lmbda: The trade-off to refine for, in place of `quality`, for any model.
    target_bpp: Instead, aim for 97% to 100% of this many bits per pixel.
    target_psnr: Instead, aim for this PSNR in dB or up to 0.15 dB more.
    preset: How long to search: "fast", "default", "best" or "paper".
    method: How to search: "mean_field", "soft", "sga", "map", "ste", "noise",
      "anneal", or "none" for no search. With a bits-back model: "bb_sga", "bb_no_sga"
      or "bb_plain". The default is the quickest that suits the model and the metric.
    steps: How many steps of refinement, in place of the preset's number.
    seed: For the refinement's noise.
    side_info: Bytes to carry in the free bits. Needs a bits-back model, and
      a bundled model stands for the bundled one.
    metric: What to search for: "mse" (the default) or "ms-ssim".
    importance: `[height, width]`: how much each pixel's error counts, in any unit.
    exact_hidden: Whether the colour under transparent pixels counts too.
    max_seconds: Shortens the search to fit. The bytes then differ from run to run.
    device: "auto" (the default), "cpu" or "gpu".
    xla: Whether XLA compiles the search: "auto" (on a GPU), "on" or "off".

  Returns:
    The file's bytes.

  Raises:
    Error: If an argument is wrong, or a target is out of reach.
  """
  chosen = options.Options(quality, lmbda, target_bpp, target_psnr, preset, method, steps, seed,
                           metric, importance, exact_hidden, max_seconds, device, xla)
  picture = pictures.Picture.from_array(image)
  model, side_info = _checked(model), _as_bytes(side_info, "side_info")
  if side_info or method in options.BITS_BACK_METHODS:
    model = loading.for_bits_back(model)
  from tfc_inference.encoding import encoder
  return encoder.Encoder.of(model, chosen).encode([picture], side_info)[0].data


def decompress(model: "family.Model", data: bytes, *, device: str | None = None) -> np.ndarray:
  """Decodes the contents of a `.tfci` file.

  Args:
    model: The one that compressed it. Any bundled model stands for the others.
    data: What `compress` returned.
    device: "auto" (the default), "cpu" or "gpu".

  Returns:
    uint8 `[height, width, channels]`, or `[height, width]` for gray without alpha.

  Raises:
    Error: If `data` is damaged, too new, or from another model.
  """
  data = _as_bytes(data, "data")
  return decode(loading.for_file(_checked(model), data), data, device).to_array()


def read_side_info(model: "family.Model", data: bytes, *, device: str | None = None) -> bytes:
  """Recovers the `side_info` that `compress` was given, by running BBVI again.

  The arguments are those of `decompress`, and the file must be a bits-back one.
  """
  data = _as_bytes(data, "data")
  model = loading.for_file(_checked(model), data)
  from tfc_inference.families.bits_back import coder
  with plan.choose(device)[0].applied():
    return coder.read_side_info(model, data)


def decode(model: "family.Model", data: bytes, device: str | None = None) -> pictures.Picture:
  with plan.choose(device)[0].applied():
    return extras.restore(*model.read(data))


def _checked(model: object) -> "family.Model":
  forking.check()
  from tfc_inference.inference import family
  if not isinstance(model, family.Model):
    raise errors.Error(f"the model is a {type(model).__name__}; give what load_model "
                       "returns, after saving the model if it is a Keras one")
  return model


def _as_bytes(data: object, name: str) -> bytes:
  if not isinstance(data, bytes | bytearray | memoryview):
    raise errors.Error(f"{name} must be bytes, not {type(data).__name__}")
  return bytes(data)
