"""Any model with TFC's `compress` and `decompress`, as the encoder sees it."""

import functools
import math
import threading
from collections.abc import Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container, summary
from tfc_inference.models.tfc_graphs import coders, programs, relaxed, sizes
from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import determinism, packing, tf

# That of TFC's scripts. It only labels the files of a model that says none and cannot be refined.
_USUAL_LAMBDA = .01
_LAMBDA_LIMITS = 1e-5, 10.
_ENOUGH_VALUES = 20


class GraphModel(interface.Model):
  """Codes with the model's own functions. Its graph is read only when a search needs it.

  Attributes:
    program: Those functions.
    recorded_lambda: What the model said, when it was loaded, that it was trained for.
  """

  is_flexible = False

  def __init__(self, program: programs.Program):
    super().__init__()
    self.program = program
    self.recorded_lambda = program.recorded_lambda
    self._sizes = sizes.Sizes(program)
    self._reading = threading.Lock()
    self._read: relaxed.Relaxed | coders.UnrefinableError | None = None
    self._has_warned = False

  @property
  def reading(self) -> relaxed.Relaxed | coders.UnrefinableError:
    """The decoder as a search needs it, or why it cannot have it."""
    with self._reading, tf.init_scope():
      if self._read is None:
        try:
          # Its checks take a gradient, for which there may be no deterministic kernel.
          with determinism.process_settings():
            self._read = relaxed.Relaxed(self.program, self._sizes)
        except coders.UnrefinableError as error:
          self._read = error
      return self._read

  @property
  def _relaxed(self) -> relaxed.Relaxed:
    if isinstance(reading := self.reading, errors.Error):
      raise errors.Error(f"this model cannot be refined, since {reading}; use --method none")
    return reading

  def check_refinable(self) -> None:
    reading = self._relaxed
    with self._reading:
      if reading.held_share > .5 and not self._has_warned:
        self._has_warned = True
        errors.log.warning("only %.0f%% of this model's latent values can move, so expect a small "
                           "gain: the search %s", 100 * (1 - reading.held_share), reading.summary())

  @functools.cached_property
  def lambdas(self) -> Sequence[float]:  # type: ignore[override]
    if self.recorded_lambda is not None or isinstance(self.reading, errors.Error):
      return (self.recorded_lambda or _USUAL_LAMBDA,)
    errors.log.warning("the model does not record its lambda, so it is estimated from the model's "
                       "slope as %g; set lambda to use another", self.estimated_lambda)
    return (self.estimated_lambda,)

  @functools.cached_property
  def estimated_lambda(self) -> float:
    fixed = self.program.sender.specs[0].shape[-3:-1]
    return estimate_lambda(
        self, sizes.probe_image(*fixed if fixed.is_fully_defined() else sizes.PROBE_SIZE))

  @functools.cached_property
  def strides(self) -> Sequence[int]:  # type: ignore[override]
    return self._relaxed.layout.strides

  @functools.cached_property
  def margin(self) -> int:  # type: ignore[override]
    return self._relaxed.margin

  @functools.cached_property
  def rate_receptive_field(self) -> int:  # type: ignore[override]
    return self._relaxed.rate_receptive_field

  @functools.cached_property
  def least_tile(self) -> int:  # type: ignore[override]
    return self._relaxed.least_tile

  def analyze(self, images: tf.Tensor, rate_index: tf.Tensor) -> interface.Latents:
    each = [self._relaxed.analyze(image) for image in np.asarray(images)]
    return [tf.concat(parts, 0) for parts in zip(*each, strict=True)]

  def bottleneck(self, latents: interface.Latents, quantize: rounding.Quantizer,
                 rate_index: tf.Tensor,
                 masks: interface.Masks = interface.UNPADDED) -> tuple[tf.Tensor,
                                                                       interface.Latents]:
    return self._relaxed.bottleneck(latents, quantize)

  def synthesis(self, dtype: tf.DType = tf.float32) -> interface.Synthesis:
    reading = self._relaxed
    return lambda y, rate_index, mask: reading.synthesize(y, dtype)

  def write(self, latents: interface.Latents, size: tuple[int, int], rate_index: tf.Tensor,
            extras: bytes) -> bytes:
    return packing.pack(self._relaxed.tensors(latents, size), extras, self.program.name)

  def write_unrefined(self, image: np.ndarray, extras: bytes) -> bytes:
    return packing.pack(self._sizes.send(image).tensors, extras, self.program.name)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    specs = self.program.receiver.specs
    self._check_model(data)
    tensors, extras = packing.unpack(data, [spec.dtype for spec in specs])
    failure = errors.Error(
        "the file is damaged, or is from another model or other hardware; decode it with "
        "the model and the kind of machine that compressed it")
    try:
      if not all(map(tf.TensorSpec.is_compatible_with, specs, self.program.arguments(tensors))):
        raise failure
      size = self._sizes.claimed(tensors)
      container.check_size(*size or summary.likely_size(data) or (1, 1))
      pixels = self.program.receive(tensors)
    except errors.Error:
      raise
    except (tf.errors.OpError, ValueError) as error:
      if errors.is_out_of_memory(error):
        raise
      raise failure from error
    if not pixels.size or (size and np.any(np.less(pixels.shape[:2], size))):
      raise failure
    return pixels, extras

  def _check_model(self, data: bytes) -> None:
    first = self.program.receiver.specs[0]
    is_like_a_header = first.dtype.is_integer and first.shape == packing.SIGNATURE[0].shape
    if (needed := container.fingerprint(data)) is not None and not is_like_a_header:
      raise errors.Error(f"the file needs model {needed:08x}, and this is one of TFC's; "
                         "give the one that compressed it with --model_path")
    if (name := summary.model_name(data)) not in (None, self.program.name):
      raise errors.Error(f"the file needs the model {name!r} of tfci.py; give that with "
                         "--model_path, or leave the flag out")


def estimate_lambda(model: interface.Model, image: np.ndarray,
                    rate_index: tf.Tensor | None = None) -> float:
  """The lambda that a model was trained for, to two digits, from a uint8 RGB image.

  Training balances the quantization step: a slightly larger one would save as many bits as the
  added error is worth. So lambda is the ratio of the two slopes with respect to the step.
  """
  rate_index = tf.constant(0) if rate_index is None else rate_index
  latents = model.analyze(tf.constant(image[None]), rate_index)
  synthesis, counts = model.synthesis(), []

  def picture(least: float) -> np.ndarray:
    """With the noise of rounding on the values that are at least this large."""
    def noisy(values: tf.Tensor, temperature: tf.Tensor, noise: rounding.Noise) -> tf.Tensor:
      is_large = tf.cast(tf.abs(values) >= least, tf.float32)
      counts.append(float(tf.reduce_sum(is_large)))
      return values + is_large * (noise.uniform(values) - .5)

    counts.clear()
    y_hat, _ = model.bottleneck(latents,
                                _ExactHyperLatents(noisy, tf.constant(0.), rounding.Noise(0)),
                                rate_index)
    return np.asarray(synthesis(y_hat, rate_index, None))[0, :len(image), :image.shape[1]]

  # Values that round to zero cost the same at any step. They count only if there are few others.
  clean, noisy = picture(math.inf), picture(.5)
  if sum(counts) < _ENOUGH_VALUES:
    noisy = picture(0.)
  # Twice the step saves a bit for each value, and makes four times the error.
  by_rate, by_error = sum(counts) / math.log(2), 2 * np.sum((noisy - clean) ** 2) / 3
  return float(f"{np.clip(by_rate / max(by_error, 1e-9), *_LAMBDA_LIMITS):.2g}")


class _ExactHyperLatents(rounding.Quantizer):
  """Rounds the hyper-latents, whose noise is no part of the distortion."""

  def hyper(self, values: tf.Tensor) -> tf.Tensor:
    return tf.round(values)
