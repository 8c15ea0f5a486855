"""Arrays to bytes and back.

Only the work that needs TensorFlow imports it.
"""

from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.format import extras
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.options import (
  BITS_BACK_METHODS,
  DEVICES,
  Callback,
  Metric,
  Options,
  RoundingRule,
  check_choice,
  check_positive,
)
from tfc_inference.tf_runtime import devices


def compress(model: loading.Model, image: np.ndarray, *,
             quality: float | None = None, lmbda: float | None = None,
             target_bpp: float | None = None, target_psnr: float | None = None,
             preset: str | None = None, method: str | RoundingRule | None = None,
             steps: int | None = None, seed: int = 0, side_info: bytes = b"",
             metric: str | Metric | None = None, importance: np.ndarray | None = None,
             exact_hidden: bool = False, max_seconds: float | None = None,
             device: str | None = None, xla: str | None = None,
             target_ssimulacra2: float | None = None, lossless: bool = False,
             exact_alpha: bool = False, grain: bool = True, callback: Callback | None = None,
             learning_rate: float | None = None, start_temperature: float | None = None,
             annealing_rate: float | None = None, annealing_delay: float | None = None,
             bbvi_steps: int | None = None, bbvi_learning_rate: float | None = None) -> bytes:
  """Compresses an image into the contents of a `.tfci` file.

  The model's encoder gives a first guess at the latents, a search refines them for this
  image, and the file is decoded once to check it. `decompress` needs only the model and
  the bytes:

    model = tfc_inference.load_model()
    data = tfc_inference.compress(model, pixels, quality=5)
    decoded = tfc_inference.decompress(model, data)

  Threads may share a model. A forked child of a process that has compressed may only decompress.

  Args:
    model: What `load_model` returned.
    image: uint8, `[height, width]` or `[height, width, channels]`: gray, gray
      and alpha, RGB or RGBA. With `lossless`, uint16 too.
    quality: From 1 to 9, fractions too, for a variable-rate model. The paper's model
      goes up to 7. Default: 6 where the default model aims at what people see, or else 4.
    lmbda: The trade-off to refine for, in place of `quality`, for any model.
    target_bpp: Instead, aim for 97% to 100% of this many bits per pixel.
    target_psnr: Instead, aim for this PSNR in dB or up to 0.15 dB more.
    target_ssimulacra2: Instead, aim for this score or up to 0.5 more. The default metric is
      then "perceptual".
    lossless: Instead, keep every pixel, hidden colour included.
    preset: How long to search: "fast", "default", "best" or "paper".
    method: How to search: "mean_field", "soft", "sga", "map", "ste", "noise",
      "anneal", or "none" for no search. With a bits-back model: "bb_sga", "bb_no_sga"
      or "bb_plain". The default is the quickest that suits the model and the metric.
      A function is a rounding rule of your own, as for `refine`.
    steps: How many steps of refinement, in place of the preset's number.
    seed: For the refinement's noise.
    side_info: Bytes to carry in the free bits. Needs a bits-back model, and
      a bundled model stands for the bundled one.
    metric: What to search for: "perceptual", "mse" or "ms-ssim". Or a function
      `metric(decoded, original)` of two float32 tensors `[1, height, width, 3]` in 0..255,
      which returns a differentiable error in any unit. The default model takes the first,
      except with `lmbda`, `target_psnr` or the paper's methods. Other models take the second.
    grain: Whether a file of the metric "perceptual" gets grain in place of lost texture.
    importance: `[height, width]`: how much each pixel's error counts, in any unit.
    exact_hidden: Whether the colour under transparent pixels counts too.
    exact_alpha: Whether partly transparent pixels keep their alpha exactly, as all others do.
    max_seconds: Shortens the search to fit. The bytes then differ from run to run.
    device: "auto" (the default), "cpu" or "gpu".
    xla: Whether XLA compiles the search: "auto" (on a GPU), "on" or "off".
    callback: Is called as `callback(step, temperature, relaxed_cost, true_cost)` after every ten
      steps and after the last. The costs are the model's estimates of rate plus lambda times
      distortion, in bits per pixel: through the stand-in for rounding, and with real rounding.
      A target takes several searches, and each counts its steps anew.
    learning_rate: Adam's, for SGA and its four alternatives. This setting and the next three
      choose SGA if no method is given, and their defaults are as in `refine`.
    start_temperature: At step t the temperature is
      `start_temperature * min(1, exp(-annealing_rate * (t - annealing_delay)))`.
    annealing_rate: See there.
    annealing_delay: See there.
    bbvi_steps: From 0 to 2000: how long sender and receiver fit q(z) in bits-back coding.
      Default: 100, or 2000 with the preset "paper". This setting and the next are recorded in
      the file, and choose "bb_sga" if no method is given.
    bbvi_learning_rate: The length of BBVI's first step, in deviations of q(z), from 1/256 to 1.
      The file holds the nearest of 1/256 to 255/256. Default: 40/256 up to 100 steps, falling
      to 8/256 at 2000.

  Returns:
    The file's bytes.

  Raises:
    Error: If an argument is wrong, a setting has no effect on the method, or a target is out of
      reach.
  """
  options = Options(
      quality=quality, lmbda=lmbda, target_bpp=target_bpp, target_psnr=target_psnr, preset=preset,
      method=method, steps=steps, seed=seed, metric=metric, importance=importance,
      exact_hidden=exact_hidden, max_seconds=max_seconds, device=device, xla=xla,
      target_ssimulacra2=target_ssimulacra2, lossless=lossless, exact_alpha=exact_alpha,
      grain=grain, callback=callback, learning_rate=learning_rate,
      start_temperature=start_temperature, annealing_rate=annealing_rate,
      annealing_delay=annealing_delay, bbvi_steps=bbvi_steps, bbvi_learning_rate=bbvi_learning_rate)
  return encode(model, pictures.Picture.from_array(image), options, side_info)


def encode(model: loading.Model, picture: pictures.Picture, options: Options,
           side_info: bytes = b"") -> bytes:
  model, side_info = loading.checked(model), _as_bytes(side_info, "side_info")
  needs_bits_back = side_info or options.method in BITS_BACK_METHODS
  searched = loading.for_bits_back(model) if needs_bits_back else loading.searchable(model)
  from tfc_inference.encoder import encode as encode_lib
  return encode_lib.Encoder.of(searched, options).encode([picture], side_info)[0].data


def decompress(model: loading.Model, data: bytes, *, device: str | None = None,
               max_pixels: int | None = None, grain: bool = True) -> np.ndarray:
  """Decodes the contents of a `.tfci` file.

  With one of our own models this needs no TensorFlow, and works in threads, in forked workers
  and inside `tf.data`.

  Args:
    model: The one that compressed it. Any model stands for the bundled ones.
    data: What `compress` returned.
    device: "auto" (the default), "cpu" or "gpu". Only the last takes our own models to a GPU.
    max_pixels: Refuses a file that claims more, before anything large is allocated.
    grain: Whether to add the grain that the file describes, if any.

  Returns:
    uint8 `[height, width, channels]`, or `[height, width]` for gray without alpha. It is
    uint16 for a 16-bit lossless file.

  Raises:
    Error: If `data` is damaged, too new, too large, or from another model.
  """
  data = _as_bytes(data, "data")
  return decode(_model_for(model, data, max_pixels), data, device, grain).to_array()


def read_side_info(model: loading.Model, data: bytes, *, device: str | None = None,
                   max_pixels: int | None = None) -> bytes:
  """Recovers the `side_info` that `compress` was given, by running BBVI again.

  The arguments are those of `decompress`, and the file must be a bits-back one.
  """
  data = _as_bytes(data, "data")
  searched = loading.searchable(_model_for(model, data, max_pixels))
  with devices.choose(device)[0].applied():
    return searched.side_info_coder().read_side_info(data)


def decode(model: loading.Model, data: bytes, device: str | None = None,
           grain: bool = True) -> pictures.Picture:
  check_choice("device", device, DEVICES)
  data = data if grain else extras.without_grain(data)
  is_own = loading.fingerprint(model) is not None
  if is_own and device != "gpu":
    return extras.restore(*model.read(data))
  searched: Any = loading.searchable(model)
  with devices.choose(device)[0].applied():
    return extras.restore(*(searched.decoder if is_own else searched).read(data))


def _model_for(model: loading.Model, data: bytes, max_pixels: int | None) -> loading.Model:
  check_positive("max_pixels", max_pixels)
  return loading.Resolver(loading.checked(model), max_pixels=max_pixels).for_file(data)


def _as_bytes(data: object, name: str) -> bytes:
  if isinstance(data, np.ndarray) and data.ndim == 0 and data.dtype == object:
    data = data.item()  # As `tf.data` may hand a string over.
  if isinstance(data, np.ndarray) and data.ndim <= 1 and (
      data.dtype in (np.uint8, np.int8) or data.dtype.kind == "S"):
    return data.tobytes()
  if not isinstance(data, bytes | bytearray | memoryview):
    raise errors.Error(f"{name} must be bytes, not {type(data).__name__}")
  return bytes(data)
