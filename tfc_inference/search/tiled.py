"""Refines the latents of images, window by window, on several threads.

After each round the windows exchange their margins, so tiles meet without a seam. How many
threads there are has no effect on the result.
"""

import contextlib
import dataclasses
import math
import operator
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.networks import tiles as tiles_lib
from tfc_inference.search import interface, loop, methods, objectives, windows
from tfc_inference.system import progress
from tfc_inference.tf_runtime import determinism, devices, tf

# Is told of each round when it is done.
Observer = Callable[[loop.Round], None]
# The function `refine`, or what stands in for it.
Refine = Callable[..., interface.Latents]
# A tile is left alone once no latent has moved further than this in a whole round.
_SETTLED = .02
# Each setting of SGA has a traced loop of its own. A model keeps those that were used last.
_KEPT_LOOPS = 16
_making_loops = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Problem:
  """A batch of images of one size.

  Attributes:
    images: uint8 `[batch, height, width, 3]`.
    rate_index: From `Model.rate_index`. A `interface.FixedGrid` may have one for each image.
    lambdas: What a unit of each of the measure's terms costs in bits, as `[batch, terms]`.
    weights: None, or a factor for those as `[batch, height, width, 1]`.
    clip_margin: None, or that of `objectives.Inputs`, in the same shape.
    conditioning: None, or that of each image's `LatentCoder`.
  """

  images: np.ndarray
  rate_index: tf.Tensor
  lambdas: np.ndarray
  weights: np.ndarray | None = None
  clip_margin: np.ndarray | None = None
  conditioning: np.ndarray | None = None

  @classmethod
  def stack(cls, problems: Sequence["Problem"], mixes_rates: bool = False) -> "Problem":
    """Joins single images of one size and, unless `mixes_rates`, one rate index."""
    def joined(name: str, default: float = 0.) -> Any:
      parts = [getattr(problem, name) for problem in problems]
      like = next((part for part in parts if part is not None), None)
      return None if like is None else np.concatenate(
          [np.full_like(like, default) if part is None else part for part in parts])

    indexes = [int(problem.rate_index) for problem in problems]
    return cls(joined("images"), tf.constant(indexes if mixes_rates else indexes[0]),
               joined("lambdas"), joined("weights", 1.),
               joined("clip_margin"), joined("conditioning"))


class Search:
  """Runs of one method, which share a time budget."""

  def __init__(self, model: interface.Model, config: methods.SearchConfig,
               device: devices.DeviceConfig, seed: int, show_progress: bool = False,
               run: Refine | None = None):
    self.config = config
    self._model, self._device, self._seed = model, device, seed
    self._show_progress, self._run = show_progress, run or refine
    self._seconds_left = config.max_seconds or math.inf

  @contextlib.contextmanager
  def spending(self, share: float) -> Iterator[float]:
    """Yields this share of the seconds that are left. The block's time counts as spent."""
    started = time.monotonic()
    yield share * self._seconds_left
    self._seconds_left -= time.monotonic() - started

  def refine(self, problem: Problem, latents: interface.Latents, steps: int | None = None,
             start: float = 0., time_share: float = 1.,
             is_trial: bool = False) -> interface.Latents:
    """As the function `refine`, in `time_share` of the time that is left. A trial is not shown."""
    with self.spending(time_share) as seconds:
      if seconds <= 0:
        return latents
      steps = steps or self.config.steps_for(*problem.images.shape[1:3])
      config = dataclasses.replace(self.config, steps=steps,
                                   max_seconds=seconds if seconds < math.inf else None,
                                   callback=None if is_trial else self.config.callback)
      with progress.bar(config.steps, "refine", "step",
                        enabled=self._show_progress and not is_trial) as bar:
        def observe(done: loop.Round) -> None:
          bar.total = done.total
          bar.update(done.last - bar.n)

        return self._run(self._model, config, self._device, problem, latents, self._seed, start,
                         observe)

  def refine_batch(self, problems: Sequence[Problem], starts: Sequence[interface.Latents | None]
                   ) -> tuple[interface.Latents | None, ...]:
    """Refines single images, together where the model allows it. None stays None."""
    mixes_rates = isinstance(self._model, interface.FixedGrid)
    can_stack = self._model.is_flexible and self.config.measure.is_local
    groups: dict[int, dict[int, interface.Latents]] = {}
    for index, latents in enumerate(starts):
      if latents is not None:
        key = index if not can_stack else 0 if mixes_rates else int(problems[index].rate_index)
        groups.setdefault(key, {})[index] = latents
    found: dict[int, interface.Latents] = {}
    for group in groups.values():
      (index, latents), *others = group.items()
      time_share = len(group) / (sum(map(len, groups.values())) - len(found))
      if not others:
        found[index] = self.refine(problems[index], latents, time_share=time_share)
        continue
      batch = self.refine(Problem.stack([problems[index] for index in group], mixes_rates),
                          list(map(_stacked, zip(*group.values(), strict=True))),
                          time_share=time_share)
      found |= {index: [latent[place:place + 1] for latent in batch]
                for place, index in enumerate(group)}
    return tuple(map(found.get, range(len(starts))))


def _stacked(parts: Sequence[tf.Tensor]) -> tf.Tensor:
  """An image's y may end before channels that are all zero."""
  channels = max(part.shape[-1] for part in parts)
  return tf.concat([tf.pad(part, [[0, 0]] * 3 + [[0, channels - part.shape[-1]]])
                    for part in parts], 0)


def loop_for(model: interface.Model, config: methods.SearchConfig,
             device: devices.DeviceConfig) -> loop.Loop:
  """The compiled loop, made once for each model."""
  dtype = tf.as_dtype(device.dtype if config.reduced_precision else "float32")
  xla = device.xla and model.is_flexible
  # Other methods take so many steps that tracing hardly counts.
  is_saved = bool(config.tuned) and not (xla or device.is_gpu)
  key = config.method, config.measure, dtype, xla, is_saved
  with _making_loops:
    digest = model.digest() if is_saved else None
    found = model.loops[key] = model.loops.pop(key, None) or loop.Loop(
        objectives.ImageCost(model, dtype, config.measure), config.method, xla,
        digest and f"{digest} {config.measure.name} {dtype.name}")
    for old in list(model.loops)[:-_KEPT_LOOPS]:
      model.loops.pop(old, None)
  return found


@determinism.where_possible
def refine(model: interface.Model, config: methods.SearchConfig, device: devices.DeviceConfig,
           problem: Problem, latents: interface.Latents, seed: int, start: float = 0.,
           observer: Observer | None = None) -> interface.Latents:
  """Takes `config.steps` steps, through the schedules from progress `start` to 1."""
  if not config.measure.is_local:
    device = dataclasses.replace(device, xla=False)
  current = [np.array(latent) for latent in latents]
  _, height, width, _ = problem.images.shape
  is_lean = model.has_post_filter and height * width >= tiles_lib.LARGE
  side = (device.tile_for(windows.context(model), is_lean) if config.measure.is_local
          else max(height, width))
  optimizer, cover = loop_for(model, config, device), windows.cover(model, height, width, side)
  padded = windows.padded_shape(cover, current[0]) if device.xla and model.is_flexible else None
  tiles_lib.make_room(height, width)
  with device.applied():
    active = tiles = [_Tile(model, padded, window, problem, optimizer, current, seed, number,
                            config.measure.least_detail)
                      for number, window in enumerate(cover)]
    for this_round in loop.rounds(config.steps, start, config.max_seconds,
                                  config.method.update.pause):
      if config.tuned:
        this_round = dataclasses.replace(this_round, tuning=config.tuned.at(this_round.total))
      moves = devices.each(operator.methodcaller("advance", current, this_round), active)
      if device.dtype != "float32" and config.reduced_precision and not all(
          tile.run.is_finite for tile in active):
        errors.log.warning("the search overflowed in %s; trying again in float32", device.dtype)
        return refine(model, config, dataclasses.replace(device, dtype="float32"), problem,
                      latents, seed, start, observer)
      for tile in active if len(tiles) > 1 else ():
        tile.store(tile.run.latents, current)
      is_full = this_round.last - this_round.first == loop.STEPS_PER_ROUND
      if config.method.settles and is_full:
        active = [tile for tile, move in zip(active, moves, strict=True) if move > _SETTLED]
      if config.callback:
        paid = sum(tile.paid_pixels for tile in tiles)
        config.callback(this_round.last, optimizer.temperature(this_round),
                        sum(tile.run.relaxed_cost for tile in tiles) / paid,
                        sum(float(tf.reduce_sum(tile.run.true_cost())) for tile in tiles) / paid)
      if observer:
        observer(this_round)
  for tile in tiles:
    tile.store(tile.run.result, current)
  del tiles, active
  return [tf.constant(latent) for latent in current]


def true_costs(model: interface.Model, config: methods.SearchConfig, device: devices.DeviceConfig,
               problem: Problem, latents: interface.Latents) -> np.ndarray:
  """The model's estimate of each small image's cost with real rounding, in bits."""
  _, height, width, _ = problem.images.shape
  window, = windows.cover(model, height, width, max(height, width))
  return np.asarray(_Tile(model, None, window, problem, loop_for(model, config, device),
                          list(map(np.asarray, latents)), 0, 0).run.true_cost())


class _Tile:
  """The run of one window, and the traffic between it and the whole image's latents.

  The optimizer's state stays where the search runs. So do the latents of an image's only window.
  """

  def __init__(self, model: interface.Model, padded: tuple[int, int] | None,
               window: windows.Window, problem: Problem, optimizer: loop.Loop,
               whole: Sequence[np.ndarray], seed: int, number: int, least_detail: float = 0.):
    """For XLA, every window is `padded` to one height and width, and to all channels."""
    self._window = window
    self._padded = padded
    self._strides = model.strides
    self.paid_pixels = problem.images[windows.index(window.free, 1)].size // 3
    seen = [latent[windows.index(window.outer, stride)]
            for latent, stride in zip(whole, model.strides, strict=True)]
    self._channels = [latent.shape[-1] for latent in seen]
    self._channels[0] = ((model.all_channels or self._channels[0]) if padded
                         else model.channels_in_use(seen[0], least_detail))
    own_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0] >> 1)
    self.run = loop.Run(optimizer, self._load(whole), self._inputs(problem, seen), own_seed)

  def advance(self, whole: Sequence[np.ndarray], current: loop.Round) -> float:
    """Takes a round's steps from the neighbours' latest margins, and returns y's largest move."""
    if current.first and self._window.tile != self._window.outer:
      self.run.latents = self._load(whole)
    before = self.run.latents[0]
    self.run.advance(current)
    return float(tf.reduce_max(tf.abs(self.run.latents[0] - before)))

  def store(self, latents: interface.Latents, whole: Sequence[np.ndarray]) -> None:
    """Writes the tile's own latents into `whole`."""
    for own, array, stride in zip(latents, whole, self._strides, strict=True):
      target = array[windows.index(self._window.tile, stride)]
      target[..., own.shape[-1]:] = 0
      target = target[..., :own.shape[-1]]
      values = np.asarray(own)[self._window.index(self._window.tile, stride)]
      target[:] = values[tuple(map(slice, target.shape))]

  def _load(self, whole: Sequence[np.ndarray]) -> list[tf.Tensor]:
    return [self._tensor(array[windows.index(self._window.outer, stride)][..., :channels],
                         stride, channels)
            for array, stride, channels in zip(whole, self._strides, self._channels, strict=True)]

  def _tensor(self, array: np.ndarray, stride: int, channels: int = 1) -> tf.Tensor:
    if self._padded:
      shape = len(array), *(side // stride for side in self._padded), channels
      array = np.pad(array, [(0, to - n) for n, to in zip(array.shape, shape, strict=True)])
    return tf.constant(array)

  def _inputs(self, problem: Problem, seen: Sequence[np.ndarray]) -> objectives.Inputs:
    window, rate_index = self._window, tf.constant(problem.rate_index)
    masks = [np.ones([1, *latent.shape[1:3], 1], np.float32) for latent in seen]
    free = list(map(self._only_free, masks, self._strides))
    # Under XLA every shape must follow from the padded one, so weights stand in for the box.
    paid = window.outer if self._padded else window.free
    pixels, stride = windows.index(paid, 1), self._strides[0]
    lambdas = problem.lambdas.reshape(len(problem.images), -1)
    mix = tf.constant(lambdas / lambdas[:, :1], tf.float32)
    # Weights and leeway broadcast, so one trace serves pictures with and without their own.
    images, weights = problem.images[pixels], lambdas[:, 0, None, None, None].astype(np.float32)
    clip_margin = (tf.zeros([1] * 4) if problem.clip_margin is None
                   else self._tensor(problem.clip_margin[pixels], 1))
    conditioning = () if problem.conditioning is None else self._tensor(
        problem.conditioning[windows.index(paid, stride)], stride, problem.conditioning.shape[-1])
    if problem.weights is not None or self._padded:
      weights = weights * (np.ones_like(images[..., :1]) if problem.weights is None
                           else problem.weights[pixels])
    if self._padded:
      return objectives.Inputs(
          self._tensor(images, 1, 3), self._tensor(self._only_free(weights, 1), 1),
          rate_index, tf.zeros([4], tf.int32), list(map(self._tensor, free, self._strides)),
          list(map(self._tensor, masks, self._strides)), mix, clip_margin, conditioning)
    (top, bottom, _), (left, right, _) = (
        rows.indices(length) for rows, length
        in zip(window.index(window.free, stride)[1:], seen[0].shape[1:3], strict=True))
    return objectives.Inputs(tf.constant(images), tf.constant(weights), rate_index,
                             tf.constant([top, left, bottom, right]), list(map(tf.constant, free)),
                             mix=mix, clip_margin=clip_margin, conditioning=conditioning)

  def _only_free(self, array: np.ndarray, stride: int) -> np.ndarray:
    result, inside = np.zeros_like(array), self._window.index(self._window.free, stride)
    result[inside] = array[inside]
    return result
