"""Encodes pictures at one lambda, and measures the real files."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference import errors
from tfc_inference.coding import extras
from tfc_inference.imaging import metrics, pictures
from tfc_inference.inference import family, loop, methods, objectives, refinement
from tfc_inference.runtime import progress

# Like `Model.write`, but also returns how many of the file's bits were, or could
# have been, filled with side information: None without bits-back coding.
Writer = Callable[[family.Latents, tuple[int, int], tf.Tensor, bytes],
                  tuple[bytes, int | None]]


@dataclasses.dataclass(frozen=True)
class Trial:
  """A file that was decoded again, and the latents that it came from."""

  data: bytes
  free_bits: int | None
  pixels: int
  mse: float
  latents: family.Latents

  @property
  def bpp(self) -> float:
    return 8 * len(self.data) / self.pixels

  @property
  def psnr(self) -> float:
    return metrics.psnr(self.mse)

  def cost(self, lmbda: float) -> float:
    return self.bpp - (self.free_bits or 0) / self.pixels + lmbda * self.mse


class Workbench:
  """A batch of pictures of one size, and the means to code them."""

  def __init__(self, model: family.Model, batch: Sequence[pictures.Picture],
               recipe: methods.Recipe, seed: int, write: Writer, show_progress: bool):
    self.model = model
    self.recipe = recipe
    self._batch = batch
    self._seed = seed
    self._write = write
    self._show_progress = show_progress
    self._images = tf.constant(np.stack([picture.rgb for picture in batch]))
    self._extras = [extras.describe(picture) for picture in batch]

  def analyze(self, setting: tf.Tensor) -> family.Latents:
    return self.model.analyze(self._images, setting)

  def refine(self, latents: family.Latents, setting: tf.Tensor, lmbda: float,
             steps: int, start: float = 0.) -> family.Latents:
    inputs = objectives.Inputs.of(self._images, setting, lmbda)
    with progress.bar(steps, "refine", "step", enabled=self._show_progress) as bar:
      def observe(done: int, latents: loop.Latents, cost: tf.Tensor) -> None:
        bar.update(done - bar.n)
      return refinement.loop_for(self.model, self.recipe, inputs).run(
          latents, inputs, steps, self._seed, observe, start)

  def measure(self, latents: family.Latents, setting: tf.Tensor,
              index: int = 0) -> Trial:
    """Writes the file of one picture, and reads it as a receiver would."""
    picture = self._batch[index]
    own = [latent[index:index + 1] for latent in latents]
    data, free_bits = self._write(own, picture.size, setting, self._extras[index])
    decoded = extras.restore(*self.model.read(data))
    return Trial(data, free_bits, math.prod(picture.size),
                 metrics.mse(picture.rgb, decoded.rgb), own)

  def best(self, lmbda: float) -> list[Trial]:
    """For each picture, the better of its amortized and its refined file."""
    setting = self.model.setting(lmbda)
    start = self.analyze(setting)
    trials = [self.measure(start, setting, i) for i in range(len(self._batch))]
    if not self.recipe.steps:
      return trials
    refined = self.refine(start, setting, lmbda, self.recipe.steps)
    for index, amortized in enumerate(trials):
      try:
        trial = self.measure(refined, setting, index)
      except errors.Error:
        errors.log.warning("the refined file did not decode; writing the plain one")
        continue
      trials[index] = min(amortized, trial, key=lambda t: t.cost(lmbda))
    return trials
