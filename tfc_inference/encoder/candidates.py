"""Encodes pictures at one lambda, and measures the real files."""

import contextlib
import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from tfc_inference.encoder import weighting
from tfc_inference.format import container, extras, webp
from tfc_inference.images import metrics
from tfc_inference.models.pyramid import adapter
from tfc_inference.networks import tiles
from tfc_inference.search import distortion, interface, loop, methods, tiled
from tfc_inference.system import progress, threads
from tfc_inference.tf_runtime import devices, tf

# Like `Model.write`, but also returns how many of the file's bits were, or could
# have been, filled with side information: None without bits-back coding.
Writer = Callable[[interface.Latents, tuple[int, int], tf.Tensor, bytes],
                  tuple[bytes, int | None]]


@dataclasses.dataclass(frozen=True)
class Candidate:
  """A file, and how far its picture is from the original.

  Attributes:
    data: The file.
    free_bits: As a `Writer` returns them.
    pixels: How many the picture has.
    mse: The squared error of what is seen.
    error: The terms of the goal's measure, for each pixel.
    is_decoded: Whether these come from reading `data`, and not from its latents.
    score: Its SSIMULACRA2, if the goal asks for that.
  """

  data: bytes
  free_bits: int | None
  pixels: int
  mse: float
  error: np.ndarray = dataclasses.field(compare=False)
  is_decoded: bool = True
  score: float | None = None

  @property
  def is_plain(self) -> bool:
    header = container.peek(self.data)
    return header is None or header.kind == container.Kind.PLAIN

  @property
  def bpp(self) -> float:
    return 8 * len(self.data) / self.pixels

  @property
  def psnr(self) -> float:
    return metrics.psnr(self.mse)

  def cost(self, price: float | np.ndarray) -> float:
    return self.bpp - (self.free_bits or 0) / self.pixels + float(np.sum(price * self.error))


class Workbench:
  """A batch of pictures of one size, and the means to code them."""

  def __init__(self, model: interface.Model, goals: Sequence[weighting.WeightedImage],
               search_config: methods.SearchConfig,
               plan: devices.DeviceConfig, seed: int, write: Writer, show_progress: bool,
               is_thorough: bool = False):
    self.model = model
    self.search_config = search_config
    self.pixels = math.prod(goals[0].picture.size)
    self.has_webp = model.has_webp and webp.can_hold(goals[0].picture.size)
    self.is_thorough = is_thorough
    self.adapter = adapter.Adapter(model, goals[0].picture.size) if model.adapts else None
    self._plan = plan
    self._seed = seed
    self._write = write
    self._show_progress = show_progress
    self._seconds_left = search_config.max_seconds
    self._exchange_rates: dict[float, np.ndarray] = {}
    self._analyzed: dict[int, interface.Latents] = {}
    self._take(goals)

  def _take(self, goals: Sequence[weighting.WeightedImage]) -> None:
    self.goals = goals
    self._images = np.stack([goal.for_latents[0] for goal in goals])
    # Even where nothing is turned, so that one traced search serves all pictures.
    self._fields = self.adapter.fields([goal.turn for goal in goals]) if self.adapter else None

  def with_goals(self, goals: Sequence[weighting.WeightedImage]) -> "Workbench":
    other = copy.copy(self)
    other._exchange_rates = {}
    other._take(goals)
    is_same = np.array_equal(self._images, other._images) and np.all(self._fields == other._fields)
    other._analyzed = self._analyzed if is_same else {}
    return other

  def rate_index(self, lmbda: float) -> tf.Tensor:
    """For a search, if there is one. A batch shares its options, and so this."""
    return self.model.rate_index(lmbda
                                 * (self.goals[0].lambda_scale if self.search_config.steps else 1))

  def analyze(self, rate_index: tf.Tensor) -> interface.Latents:
    """Remembers its last answer."""
    if int(rate_index) not in self._analyzed:
      self._analyzed, turns = {}, [goal.turn for goal in self.goals]
      images = (self.adapter.turned_back(self._images, self.adapter.fields(turns))
                if self.adapter and any(turns) else tf.constant(self._images))
      self._analyzed[int(rate_index)] = self.model.analyze(images, rate_index)
    return self._analyzed[int(rate_index)]

  def forget(self) -> None:
    """Frees that answer, also in the benches that share it. It is as large as float pixels."""
    self._analyzed.clear()

  def prices(self, lmbda: float) -> np.ndarray:
    """What a unit of each term of each picture's error costs in bits."""
    if self.search_config.measure is distortion.squared_error:
      return np.full([len(self.goals), 1], lmbda)
    if lmbda not in self._exchange_rates:
      rate_index = self.model.rate_index(lmbda)
      latents = self.analyze(rate_index)
      self._exchange_rates[lmbda] = np.array([
          goal.exchange_rates(self._picture([latent[index:index + 1] for latent in latents],
                                            rate_index, goal))
          for index, goal in enumerate(self.goals)])
    return lmbda * self._exchange_rates[lmbda]

  def _picture(self, latents: interface.Latents, rate_index: tf.Tensor,
               goal: weighting.WeightedImage) -> np.ndarray:
    rgb = self._preview(latents, rate_index, goal)
    if rgb is None:
      rgb, _ = self.model.read(self.model.write(latents, goal.picture.size, rate_index, b""))
    return goal.over(rgb)

  def _preview(self, latents: interface.Latents, rate_index: tf.Tensor,
               goal: weighting.WeightedImage) -> np.ndarray | None:
    if self.adapter and goal.turn:
      return self.adapter.picture(self.adapter.blocks(latents, rate_index), rate_index, goal.turn)
    return self.model.preview(latents, rate_index, goal.picture.size)

  def problem(self, rate_index: tf.Tensor, prices: np.ndarray) -> tiled.Problem:
    return tiled.Problem(self._images, rate_index, prices,
                         self._stacked([goal.for_latents[1] for goal in self.goals], 1),
                         self._stacked([goal.clip_margin for goal in self.goals], 0), self._fields)

  def _stacked(self, planes: Sequence[np.ndarray | None], default: float) -> np.ndarray | None:
    if all(plane is None for plane in planes):
      return None
    return np.stack([np.full(self._images.shape[1:3], default, np.float32) if plane is None
                     else plane for plane in planes])[..., None]

  def refine(self, latents: interface.Latents, rate_index: tf.Tensor, prices: np.ndarray,
             steps: int, start: float = 0., time_share: float = 1.) -> interface.Latents:
    """Under a time budget, this run may use `time_share` of what is left."""
    left, started = self._seconds_left, time.monotonic()
    if left is not None and left <= 0:
      return latents
    search_config = dataclasses.replace(self.search_config, steps=steps, max_seconds=left
                                        and left * time_share)
    with progress.bar(steps, "refine", "step", enabled=self._show_progress) as bar:
      def observe(done: loop.Round, runs: Sequence[loop.Run]) -> None:
        bar.total = done.total
        bar.update(done.last - bar.n)
      latents = tiled.refine(self.model, search_config, self._plan,
                             self.problem(rate_index, prices),
                             latents, self._seed, start, observe)
    if left is not None:
      self._seconds_left = left - (time.monotonic() - started)
    return latents

  def measure(self, latents: interface.Latents, rate_index: tf.Tensor, index: int = 0,
              decode: bool = True) -> Candidate:
    """Writes the file of one picture, and reads it as a receiver would.

    Without `decode`, a model whose picture follows from its latents is spared the reading.
    """
    goal, own = self.goals[index], [latent[index:index + 1] for latent in latents]
    data, free_bits = self.write(own, rate_index, goal)
    if decode or (rgb := self._preview(own, rate_index, goal)) is None:
      return self.read(data, index, free_bits)
    return self.judge(data, goal.over(rgb), index, free_bits)

  def write(self, latents: interface.Latents, rate_index: tf.Tensor,
            goal: weighting.WeightedImage) -> tuple[bytes, int | None]:
    """As a `Writer`, for the latents of one picture."""
    tiles.make_room(*goal.picture.size)
    data, free_bits = self._write(latents, goal.picture.size, rate_index, goal.extras)
    if self.adapter and goal.turn:
      data = self.adapter.file(data, goal.turn)
    return self.covered(data, goal.overlay) if goal.overlay else data, free_bits

  def covered(self, data: bytes, overlay: weighting.Layer) -> bytes:
    """A mixed file, of a plain one."""
    header, strings, rest = container.unseal(data)
    return self.model.write_strings(container.Kind.MIXED, [*strings, overlay.stream],
                                    (header.height, header.width), header.rate_index, rest)

  def unrefined(self) -> list[Candidate]:
    """The files of the model's own encoder, if it has one."""
    files = map(self.model.write_unrefined, self._images, (goal.extras for goal in self.goals))
    return [self.read(data, index) for index, data in enumerate(files) if data is not None]

  def decoded(self, trial: Candidate, index: int = 0) -> Candidate:
    return trial if trial.is_decoded else self.read(trial.data, index, trial.free_bits)

  def read(self, data: bytes, index: int = 0, free_bits: int | None = None) -> Candidate:
    tiles.make_room(*self.goals[index].picture.size)
    # The receiver's memory comes on top of all that TensorFlow holds.
    with threads.alone() if self.pixels >= tiles.LARGE else contextlib.nullcontext():
      rgb = extras.restore(*self.model.read(data)).rgb
    return self._trial(data, free_bits, rgb, index, True)

  def judge(self, data: bytes, rgb: np.ndarray, index: int = 0,
            free_bits: int | None = None) -> Candidate:
    """For a lossy file that should decode to `rgb`."""
    restored = extras.restore(rgb, self.goals[index].extras)
    return self._trial(data, free_bits, restored.rgb, index, False)

  def _trial(self, data: bytes, free_bits: int | None, rgb: np.ndarray, index: int,
             is_decoded: bool) -> Candidate:
    goal = self.goals[index]
    return Candidate(data, free_bits, self.pixels, goal.mse(rgb), goal.error(rgb), is_decoded,
                     goal.ssimulacra2(rgb) if goal.is_scored else None)
