"""Encodes pictures at one lambda, and measures the real files."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference import errors
from tfc_inference.encoding import goals as goals_lib
from tfc_inference.format import extras, lossless
from tfc_inference.imaging import metrics
from tfc_inference.inference import distortion, family, loop, methods, rounds, search
from tfc_inference.system import progress
from tfc_inference.tf_runtime import plan as plan_lib

# Like `Model.write`, but also returns how many of the file's bits were, or could
# have been, filled with side information: None without bits-back coding.
Writer = Callable[[family.Latents, tuple[int, int], tf.Tensor, bytes],
                  tuple[bytes, int | None]]
# No search brings the cost of an unrefined file down to this share.
_BEST_REFINEMENT = .25


@dataclasses.dataclass(frozen=True)
class Trial:
  """A file, and how far its picture is from the original.

  Attributes:
    data: The file.
    free_bits: As a `Writer` returns them.
    pixels: How many the picture has.
    mse: The squared error of what is seen.
    error: What the goal counts, for each pixel.
    is_decoded: Whether these come from reading `data`, and not from its latents.
  """

  data: bytes
  free_bits: int | None
  pixels: int
  mse: float
  error: float
  is_decoded: bool = True

  @property
  def bpp(self) -> float:
    return 8 * len(self.data) / self.pixels

  @property
  def psnr(self) -> float:
    return metrics.psnr(self.mse)

  def cost(self, price: float) -> float:
    return self.bpp - (self.free_bits or 0) / self.pixels + price * self.error


class Workbench:
  """A batch of pictures of one size, and the means to code them."""

  def __init__(self, model: family.Model, goals: Sequence[goals_lib.Goal], recipe: methods.Recipe,
               plan: plan_lib.Plan, seed: int, write: Writer, show_progress: bool):
    self.model = model
    self.recipe = recipe
    self.pixels = math.prod(goals[0].picture.size)
    self._goals = goals
    self._plan = plan
    self._seed = seed
    self._write = write
    self._show_progress = show_progress
    self._seconds_left = recipe.max_seconds
    self._images = np.stack([goal.picture.rgb for goal in goals])
    self._extras = [extras.describe(goal.picture) for goal in goals]
    self._exchange_rates: dict[float, np.ndarray] = {}

  def setting(self, lmbda: float) -> tf.Tensor:
    """For a search, if there is one. A batch shares its options, and so this."""
    return self.model.setting(lmbda * (self._goals[0].fineness if self.recipe.steps else 1))

  def analyze(self, setting: tf.Tensor) -> family.Latents:
    return self.model.analyze(tf.constant(self._images), setting)

  def prices(self, lmbda: float) -> np.ndarray:
    """What a unit of each picture's error costs in bits."""
    if self.recipe.measure is distortion.squared_error:
      return np.full(len(self._goals), lmbda)
    if lmbda not in self._exchange_rates:
      setting = self.model.setting(lmbda)
      latents = self.analyze(setting)
      self._exchange_rates[lmbda] = np.array([
          goal.exchange_rate(self.model.read(self.model.write(
              [latent[index:index + 1] for latent in latents], goal.picture.size, setting, b""))[0])
          for index, goal in enumerate(self._goals)])
    return lmbda * self._exchange_rates[lmbda]

  def problem(self, setting: tf.Tensor, prices: np.ndarray) -> search.Problem:
    weights = None
    if any(goal.weights is not None for goal in self._goals):
      weights = np.stack([np.ones(goal.picture.size, np.float32) if goal.weights is None
                          else goal.weights for goal in self._goals])[..., None]
    return search.Problem(self._images, setting, prices, weights)

  def refine(self, latents: family.Latents, setting: tf.Tensor, prices: np.ndarray,
             steps: int, start: float = 0., time_share: float = 1.) -> family.Latents:
    """Under a time budget, this run may use `time_share` of what is left."""
    left, started = self._seconds_left, time.monotonic()
    if left is not None and left <= 0:
      return latents
    recipe = dataclasses.replace(self.recipe, steps=steps, max_seconds=left and left * time_share)
    with progress.bar(steps, "refine", "step", enabled=self._show_progress) as bar:
      def observe(done: rounds.Round, runs: Sequence[loop.Run]) -> None:
        bar.total = done.total
        bar.update(done.last - bar.n)
      latents = search.refine(self.model, recipe, self._plan, self.problem(setting, prices),
                              latents, self._seed, start, observe)
    if left is not None:
      self._seconds_left = left - (time.monotonic() - started)
    return latents

  def measure(self, latents: family.Latents, setting: tf.Tensor, index: int = 0,
              decode: bool = True) -> Trial:
    """Writes the file of one picture, and reads it as a receiver would.

    Without `decode`, a model whose picture follows from its latents is spared the reading.
    """
    goal, own = self._goals[index], [latent[index:index + 1] for latent in latents]
    data, free_bits = self._write(own, goal.picture.size, setting, self._extras[index])
    if decode or (rgb := self.model.preview(own, setting, goal.picture.size)) is None:
      return self._read(data, free_bits, index)
    return self._judge(data, free_bits, extras.restore(rgb, self._extras[index]).rgb, index, False)

  def unrefined(self) -> list[Trial]:
    """The files of the model's own encoder, if it has one."""
    files = map(self.model.write_unrefined, self._images, self._extras)
    return [self._read(data, None, index) for index, data in enumerate(files) if data is not None]

  def decoded(self, trial: Trial, index: int = 0) -> Trial:
    return trial if trial.is_decoded else self._read(trial.data, trial.free_bits, index)

  def lossless(self, size: float, index: int = 0) -> Trial | None:
    """The lossless file, unless the model has none or it is sure to be over `size` bytes."""
    goal = self._goals[index]
    if not self.model.has_lossless:
      return None
    pngs = [lossless.encode(form) for form in goal.lossless_forms() if lossless.may_fit(form, size)]
    if not pngs:
      return None
    rest = extras.describe(goal.source, is_lossless=True)
    data = self.model.write_png(min(pngs, key=len), goal.source.size, rest)
    return self._read(data, None, index)

  def best(self, lmbda: float) -> list[Trial]:
    """For each picture, the cheapest of its unrefined, its refined and its lossless file."""
    prices, setting = self.prices(lmbda), self.setting(lmbda)
    latents = self.analyze(setting)
    trials, is_worth_refining, own = [], False, self.unrefined()
    for index, price in enumerate(prices):
      plain = (own[index] if own
               else self.measure(latents, setting, index, decode=not self.recipe.steps))
      exact = self.lossless(plain.cost(price) * plain.pixels / 8, index)
      trials.append(exact if exact and exact.bpp <= plain.cost(price) else plain)
      is_worth_refining |= not exact or exact.bpp > _BEST_REFINEMENT * plain.cost(price)
    if self.recipe.steps and is_worth_refining:
      latents = self.refine(latents, setting, prices, self.recipe.steps)
      for index, price in enumerate(prices):
        try:
          refined = self.measure(latents, setting, index)
        except errors.Error:
          errors.log.warning("the refined file did not decode; writing the plain one")
          continue
        if refined.cost(price) < trials[index].cost(price):
          trials[index] = refined
    return [self.decoded(trial, index) for index, trial in enumerate(trials)]

  def _read(self, data: bytes, free_bits: int | None, index: int) -> Trial:
    return self._judge(data, free_bits, extras.restore(*self.model.read(data)).rgb, index, True)

  def _judge(self, data: bytes, free_bits: int | None, rgb: np.ndarray, index: int,
             is_decoded: bool) -> Trial:
    goal = self._goals[index]
    return Trial(data, free_bits, self.pixels, goal.mse(rgb), goal.error(rgb), is_decoded)
