"""Where the bits of a file go: by place, by channel and by string."""

import dataclasses
import functools
import io
from collections.abc import Sequence

import numpy as np

from tfc_inference.encoder import candidates, encode
from tfc_inference.format import container, extras, features
from tfc_inference.images import pictures
from tfc_inference.networks import tiles
from tfc_inference.search import interface, rounding, windows
from tfc_inference.tf_runtime import tf


@dataclasses.dataclass(frozen=True)
class Stage:
  """An image before or after refinement. Arrays are `[rows, columns, channels]`.

  Attributes:
    name: "unrefined" or "refined".
    trial: The real file.
    cost: Its bits per pixel and its weighted error.
    decoded: Its RGB pixels.
    parts: The bytes of each of its coded strings, and of the rest.
    strides: Pixels per row of each latent.
    latents: Before rounding, in units of the quantization step.
    bits: The model's estimate for each element of each latent, once rounded.
  """

  name: str
  trial: candidates.Candidate
  cost: float
  decoded: np.ndarray
  parts: dict[str, int]
  strides: Sequence[int]
  latents: Sequence[np.ndarray]
  bits: Sequence[np.ndarray]

  @property
  def estimates(self) -> dict[str, int]:
    """The bytes of each latent."""
    return {f"latent {index}": round(float(bits.sum()) / 8) for index, bits in enumerate(self.bits)}

  @functools.cached_property
  def map(self) -> np.ndarray:
    """The estimated bits of all latents, for each pixel."""
    return sum((spread(bits.sum(-1), stride, self.decoded.shape[:2])
                for bits, stride in zip(self.bits, self.strides, strict=True)), np.zeros([], "f"))


def before_and_after(coding: encode.Encoder, picture: pictures.Picture) -> tuple[Stage, Stage]:
  """Returns the image with its amortized latents, and with those that the search finds."""
  model, encoder, lmbda = coding.model, coding.for_image(picture), coding.lmbda

  def stage(name: str, latents: interface.Latents, trial: candidates.Candidate) -> Stage:
    pixels, own_extras = model.read(trial.data)
    arrays = [np.asarray(latent) for latent in latents]
    return Stage(name, trial, trial.cost(lambdas), extras.restore(pixels, own_extras).rgb,
                 _parts(trial.data, own_extras), model.strides, [array[0] for array in arrays],
                 _bits(model, arrays, rate_index, picture.size))

  with coding.device_config.applied():
    lambdas, rate_index = encoder.lambdas(lmbda), encoder.rate_index(lmbda)
    start = encoder.analyze(rate_index)
    before = stage("unrefined", start, encoder.code(start, rate_index))
    if not encoder.is_refined:
      return before, dataclasses.replace(before, name="refined")
    encoder, start = encoder.adapted(rate_index, lambdas, before.trial) or (encoder, start)
    found = coding.new_search().refine(encoder.problem(rate_index, lambdas), start)
    return before, stage("refined", found, encoder.code_refined(found, rate_index, lmbda, lambdas))


def spread(cells: np.ndarray, stride: int, size: Sequence[int]) -> np.ndarray:
  """Shares each cell's value among its pixels. Cells of padding count towards the edge."""
  for axis, length in enumerate(size):
    owners = np.minimum(np.arange(length) // stride, cells.shape[axis] - 1)
    shares = np.expand_dims(np.bincount(owners), 1 - axis).astype(np.float32)
    cells = np.take(np.add.reduceat(cells, np.arange(owners[-1] + 1), axis) / shares, owners, axis)
  return cells


def archive(stages: Sequence[Stage]) -> bytes:
  """The contents of latents.npz."""
  arrays = {"strides": np.array(stages[0].strides)}
  for stage in stages:
    arrays[f"{stage.name}_map"] = stage.map
    for index, (latent, bits) in enumerate(zip(stage.latents, stage.bits, strict=True)):
      arrays |= {f"{stage.name}_latent_{index}": latent, f"{stage.name}_bits_{index}": bits}
  output = io.BytesIO()
  np.savez_compressed(output, **arrays)
  return output.getvalue()


def _bits(model: interface.Model, latents: Sequence[np.ndarray], rate_index: tf.Tensor,
          size: tuple[int, int]) -> list[np.ndarray]:
  """In the search's windows, so that a large image needs little memory."""
  whole: list[np.ndarray] = []
  for window in windows.cover(model, *size, tiles.SIDE):
    seen = [tf.constant(latent[windows.index(window.outer, stride)])
            for latent, stride in zip(latents, model.strides, strict=True)]
    _, parts = model.bottleneck(seen, rounding.exact(), rate_index, [None] * len(seen))
    whole = whole or [np.zeros([*latent.shape[:3], part.shape[-1]], np.float32)
                      for latent, part in zip(latents, parts, strict=True)]
    for array, part, stride in zip(whole, parts, model.strides, strict=True):
      array[windows.index(window.tile, stride)] = np.asarray(part)[
          window.index(window.tile, stride)]
  return [array[0] for array in whole]


def _parts(data: bytes, own_extras: bytes) -> dict[str, int]:
  """Tensors have the keys 1, 2 and so on. The extras, if there are any, are the last of them."""
  content, strings = features.parse(data), []
  for key in sorted(key for key in content if len(key) == 1 and key != "\0"):
    strings += features.strings(content, key)
  if container.split_extras(own_extras)[0]:
    strings.pop()
  parts = {f"string {place} of {len(strings)}": len(string)
           for place, string in enumerate(strings, 1)}
  return parts | {"header and extras": len(data) - sum(parts.values())}
