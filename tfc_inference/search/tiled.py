"""Refines the latents of images, window by window, on several threads.

After each round the windows exchange their margins, so tiles meet without a seam. How many
threads there are has no effect on the result.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.networks import tiles as tiles_lib
from tfc_inference.search import interface, loop, methods, objectives, windows
from tfc_inference.system import progress
from tfc_inference.tf_runtime import devices, tf

# Is told of each round when it is done, and of the windows' runs.
Observer = Callable[[loop.Round, Sequence[loop.Run]], None]
# A tile is left alone once no latent has moved further than this in a whole round.
_SETTLED = .02
_making_loops = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Problem:
  """A batch of images of one size.

  Attributes:
    images: uint8 `[batch, height, width, 3]`.
    rate_index: From `Model.rate_index`.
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
  def stack(cls, problems: Sequence["Problem"]) -> "Problem":
    """Joins problems of one image each, which have one size and one rate index."""
    def joined(name: str, default: float = 0.) -> Any:
      parts = [getattr(problem, name) for problem in problems]
      like = next((part for part in parts if part is not None), None)
      return None if like is None else np.concatenate(
          [np.full_like(like, default) if part is None else part for part in parts])

    return cls(joined("images"), problems[0].rate_index, joined("lambdas"), joined("weights", 1.),
               joined("clip_margin"), joined("conditioning"))


class Search:
  """Runs of one method, which share a time budget."""

  def __init__(self, model: interface.Model, config: methods.SearchConfig,
               device: devices.DeviceConfig, seed: int, show_progress: bool = False):
    self.config = config
    self._model, self._device, self._seed = model, device, seed
    self._show_progress = show_progress
    self._seconds_left = config.max_seconds

  def refine(self, problem: Problem, latents: interface.Latents, steps: int | None = None,
             start: float = 0., time_share: float = 1.) -> interface.Latents:
    """As the function `refine`. The run may use `time_share` of the time that is left."""
    left, started = self._seconds_left, time.monotonic()
    if left is not None and left <= 0:
      return latents
    config = dataclasses.replace(self.config, steps=steps or self.config.steps,
                                 max_seconds=left and left * time_share)
    with progress.bar(config.steps, "refine", "step", enabled=self._show_progress) as bar:
      def observe(done: loop.Round, runs: Sequence[loop.Run]) -> None:
        bar.total = done.total
        bar.update(done.last - bar.n)

      latents = refine(self._model, config, self._device, problem, latents, self._seed, start,
                       observe)
    if left is not None:
      self._seconds_left = left - (time.monotonic() - started)
    return latents

  def refine_batch(self, problems: Sequence[Problem], starts: Sequence[interface.Latents | None]
                   ) -> tuple[interface.Latents | None, ...]:
    """Refines single images, and those of one rate index together. None stays None."""
    can_stack = self._model.is_flexible and self.config.measure.is_local
    groups: dict[int, dict[int, interface.Latents]] = {}
    for index, latents in enumerate(starts):
      if latents is not None:
        key = int(problems[index].rate_index) if can_stack else index
        groups.setdefault(key, {})[index] = latents
    found: dict[int, interface.Latents] = {}
    for group in groups.values():
      (index, latents), *others = group.items()
      time_share = len(group) / (sum(map(len, groups.values())) - len(found))
      if not others:
        found[index] = self.refine(problems[index], latents, time_share=time_share)
        continue
      batch = self.refine(Problem.stack([problems[index] for index in group]),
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
  key = config.method, config.measure, dtype, xla
  with _making_loops:
    if key not in model.loops:
      objective = objectives.ImageCost(model, dtype, config.measure)
      model.loops[key] = loop.Loop(objective, config.method, xla)
  return model.loops[key]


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
  optimizer = loop_for(model, config, device)
  tiles_lib.make_room(height, width)
  active = tiles = [_Tile(model, device, window, problem, optimizer, current, seed, number)
                    for number, window in enumerate(windows.cover(model, height, width, side))]
  pool = futures.ThreadPoolExecutor(min(device.threads, len(tiles)))
  try:
    for this_round in loop.rounds(config.steps, start, config.max_seconds,
                                  config.method.update.pause):
      for job in [pool.submit(tile.advance, current, this_round) for tile in active]:
        job.result()
      if device.dtype != "float32" and config.reduced_precision and not all(
          tile.run.is_finite for tile in active):
        errors.log.warning("the search overflowed in %s; trying again in float32", device.dtype)
        return refine(model, config, dataclasses.replace(device, dtype="float32"), problem,
                      latents, seed, start, observer)
      moves = [tile.store(tile.run.latents, current) for tile in active]
      is_full = this_round.last - this_round.first == loop.STEPS_PER_ROUND
      if config.method.settles and is_full:
        active = [tile for tile, move in zip(active, moves, strict=True) if move > _SETTLED]
      if config.callback:
        paid = sum(tile.paid_pixels for tile in tiles)
        config.callback(this_round.last, optimizer.temperature(this_round),
                        sum(tile.run.relaxed_cost for tile in tiles) / paid,
                        sum(float(tf.reduce_sum(tile.run.true_cost())) for tile in tiles) / paid)
      if observer:
        observer(this_round, [tile.run for tile in tiles])
  finally:
    pool.shutdown(cancel_futures=True)
  for tile in tiles:
    tile.store(tile.run.result, current)
  del tiles, active
  return [tf.constant(latent) for latent in current]


class _Tile:
  """The run of one window, and the traffic between it and the whole image's latents."""

  def __init__(self, model: interface.Model, device: devices.DeviceConfig, window: windows.Window,
               problem: Problem, optimizer: loop.Loop, whole: Sequence[np.ndarray], seed: int,
               number: int):
    self._device = device
    self._window = window
    self._strides = model.strides
    self.paid_pixels = problem.images[windows.index(window.free, 1)].size // 3
    seen = [latent[windows.index(window.outer, stride)]
            for latent, stride in zip(whole, model.strides, strict=True)]
    self._channels = [latent.shape[-1] for latent in seen]
    self._padded = None
    if device.xla and model.is_flexible:
      self._padded = devices.padded_shape(*(interface.STRIDE * n for n in seen[0].shape[1:3]))
      self._channels[0] = model.all_channels or self._channels[0]
    else:
      self._channels[0] = model.channels_in_use(seen[0])
    own_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0] >> 1)
    inputs = self._inputs(problem, seen)
    self._is_free = [np.asarray(mask)[0, ..., 0] > 0 for mask in inputs.free]
    self.run = loop.Run(optimizer, self._load(whole), inputs, own_seed)
    self._put_state_away()

  def advance(self, whole: Sequence[np.ndarray], current: loop.Round) -> None:
    with self._device.applied():
      self.run.latents = self._load(whole)
      self.run.state = [tuple(_scattered(each, is_free) for each in own)
                        for own, is_free in zip(self._state, self._is_free, strict=True)]
      self.run.advance(current)
      self._put_state_away()

  def _put_state_away(self) -> None:
    """Keeps only that of the free latents, and in NumPy: TensorFlow never gives memory back."""
    self._state = [[np.asarray(each)[:, is_free] for each in own]
                   for own, is_free in zip(self.run.state, self._is_free, strict=True)]
    self.run.state = None

  def store(self, latents: interface.Latents, whole: Sequence[np.ndarray]) -> float:
    """Writes the tile's own latents into `whole`, and returns the largest change."""
    largest = 0.
    for own, array, stride in zip(latents, whole, self._strides, strict=True):
      target = array[windows.index(self._window.tile, stride)]
      target[..., own.shape[-1]:] = 0
      target = target[..., :own.shape[-1]]
      values = np.asarray(own)[self._window.index(self._window.tile, stride)]
      values = values[tuple(map(slice, target.shape))]
      largest = max(largest, np.abs(values - target).max())
      target[:] = values
    return largest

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
    window = self._window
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
          problem.rate_index,
          tf.zeros([4], tf.int32), list(map(self._tensor, free, self._strides)),
          list(map(self._tensor, masks, self._strides)), mix, clip_margin, conditioning)
    (top, bottom, _), (left, right, _) = (
        rows.indices(length) for rows, length
        in zip(window.index(window.free, stride)[1:], seen[0].shape[1:3], strict=True))
    return objectives.Inputs(tf.constant(images), tf.constant(weights), problem.rate_index,
                             tf.constant([top, left, bottom, right]), list(map(tf.constant, free)),
                             mix=mix, clip_margin=clip_margin, conditioning=conditioning)

  def _only_free(self, array: np.ndarray, stride: int) -> np.ndarray:
    result, inside = np.zeros_like(array), self._window.index(self._window.free, stride)
    result[inside] = array[inside]
    return result


def _scattered(values: np.ndarray, places: np.ndarray) -> tf.Tensor:
  whole = np.zeros([len(values), *places.shape, values.shape[-1]], values.dtype)
  whole[:, places] = values
  return tf.constant(whole)
