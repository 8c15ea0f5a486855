"""How the numbers in a model's files follow the size of the image, found by trying two sizes."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import flow, programs
from tfc_inference.tf_runtime import tf

# Sides to try. One of them is a multiple of all the strides of nearly any model.
BASES = (128, 192, 256, 320, 384)
# The second image is this many times as high and as wide, so a number's growth tells its axis.
TALLER, WIDER = 2, 3
# No model pads an image by more.
_MOST_PADDING = 512
PROBE_SIZE = 256, 256


@dataclasses.dataclass(frozen=True)
class Law:
  """Numbers that are fixed, or proportional to the height, the width or both.

  Attributes:
    base: The side of a square image.
    units: The numbers for that image.
    growths: The factor by which each is larger for the second image.
  """

  base: int
  units: np.ndarray
  growths: np.ndarray

  @classmethod
  def fit(cls, base: int, small: Sequence[int], large: Sequence[int]) -> "Law | None":
    units = np.array(small, np.int64)
    if len(small) != len(large):
      return None
    growths = np.where(units, np.array(large, np.int64) // np.where(units, units, 1), 1)
    is_clean = np.isin(growths, [1, TALLER, WIDER, TALLER * WIDER]) & (growths * units == large)
    return cls(base, units, growths) if is_clean.all() else None

  def at(self, height: tf.Tensor | int, width: tf.Tensor | int) -> tf.Tensor:
    """The numbers for an image of this size, rounded up as a strided convolution does it."""
    product = tf.constant(self.units)
    for side, growth in ((height, TALLER), (width, WIDER)):
      product *= tf.where(self.growths % growth == 0, tf.cast(side, tf.int64), self.base)
    return -(-product // self.base ** 2)


class Sent(NamedTuple):
  """What a model's own encoder made of an image, once that was padded to a `multiple`."""

  tensors: programs.Tensors
  multiple: int


def padded(image: np.ndarray, multiple: int) -> np.ndarray:
  return np.pad(image, [*((0, -side % multiple) for side in image.shape[:2]), (0, 0)], "edge")


class Sizes:
  """Codes images of any size with a model's own encoder, and checks the sizes in files."""

  def __init__(self, program: programs.Program):
    self._program = program
    self._probes: dict[int, list[programs.Tensors] | None] = {}
    self._latest: dict[object, Sent] = {}

  def probes(self) -> Iterator[tuple[int, list[programs.Tensors]]]:
    """Each base at which the encoder works, and what it makes of the two images."""
    for base in BASES:
      if base not in self._probes:
        try:
          self._probes[base] = [self._program.send(probe_image(*size))
                                for size in ((base, base), (TALLER * base, WIDER * base))]
        except (tf.errors.InvalidArgumentError, ValueError, TypeError):
          self._probes[base] = None
      if (pair := self._probes[base]) is not None:
        yield base, pair

  @functools.cached_property
  def of_content(self) -> set[int]:
    """The places of the tensors of numbers that depend on the pixels."""
    graph = self._program.sender.graph
    flows = flow.Flows(graph, graph.inputs, graph.outputs)
    return {place for place, ref in enumerate(graph.outputs)
            if flows[ref].all and graph.dtype(ref) != tf.string}

  def laws_at(self, base: int, pair: Sequence[programs.Tensors]) -> dict[int, Law | None]:
    """For each tensor of integers that does not depend on the pixels, by its place."""
    return {place: Law.fit(base, small.numpy(), large.numpy())
            for place, (small, large) in enumerate(zip(*pair, strict=True))
            if small.dtype.is_integer and place not in self.of_content}

  @functools.cached_property
  def _sides(self) -> list[tuple[int, int, int, float]]:
    """Of each number that is a height or a width: its tensor, its place, its axis, its stride."""
    for base, pair in self.probes():
      if all((laws := self.laws_at(base, pair)).values()):
        return [(place, index, int(growth == WIDER), base / law.units[index])
                for place, law in laws.items() if law for index, growth in enumerate(law.growths)
                if growth in (TALLER, WIDER)]
    return []

  def claimed(self, tensors: programs.Tensors) -> tuple[int, int] | None:
    """The size of a file's image. A ValueError if its shapes disagree, as a huge one may."""
    spans: tuple[list[tuple[float, float]], ...] = ([], [])
    for place, index, axis, stride in self._sides:
      spans[axis].append((stride, stride * int(tensors[place][index])))
    if not all(spans):
      return None
    height, width = (int(min(each)[1]) for each in spans)
    if not all(side - stride < pixels <= side + stride + _MOST_PADDING and pixels > 0
               for side, each in zip((height, width), spans, strict=True)
               for stride, pixels in each):
      raise ValueError("the shapes disagree")
    return (height, width) if all(min(each)[0] == 1 for each in spans) else None

  def send(self, image: np.ndarray) -> Sent:
    """Encodes a uint8 RGB image. The last result is kept, since a search asks twice."""
    key = image.shape, hashlib.sha256(image.tobytes()).digest()
    sent = self._latest.get(key) or self._send(image)
    self._latest = {key: sent}
    return sent

  def _send(self, image: np.ndarray) -> Sent:
    """Pads the image if the model needs that.

    A decoder like that of ms2020.py fails unless the image fills the grid of its hyper-latents.
    It crops at the end, so it gets a padded image, and is told the true size.
    """
    size, cause = image.shape[:2], ""
    for multiple in self._paddings():
      try:
        tensors = list(self._program.send(padded(image, multiple)))
        for place, index, axis, stride in self._sides if multiple > 1 else ():
          if stride == 1:
            tensors[place] = tf.tensor_scatter_nd_update(tensors[place], [[index]], [size[axis]])
        is_usual = size[0] % BASES[0] == size[1] % BASES[0] == 0
        if is_usual or (decoded := self._program.receive(tensors).shape[:2]) == size:
          return Sent(tensors, multiple)
        cause = cause or f"it decodes to {decoded[1]}x{decoded[0]}"
      except errors.Error:
        raise
      except (tf.errors.OpError, ValueError, TypeError) as error:
        if errors.is_out_of_memory(error):
          raise
        cause = cause or cause_of(error)
    raise errors.Error(f"the model's own functions fail on {size[1]}x{size[0]} pixels ({cause}); "
                       "give an image of a size that they take")

  def _paddings(self) -> Iterator[int]:
    yield 1
    if self._sides:
      yield from sorted({round(max(side[3] for side in self._sides)), next(self.probes())[0]})


def cause_of(error: Exception) -> str:
  """The line of a TensorFlow error that gives its cause, which follows the node's traceback."""
  lines = [line.strip() for line in getattr(error, "message", str(error)).splitlines()]
  return ([line for line in lines if line and not line.startswith("[[")]
          or [type(error).__name__])[-1][:160]


def probe_image(height: int, width: int) -> np.ndarray:
  """A made-up RGB image with the edges and the spectrum of a photo."""
  return np.pad(_discs(), [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]


@functools.cache
def _discs() -> np.ndarray:
  """The dead leaves model: discs of all sizes that hide each other."""
  random, side = np.random.RandomState(0), 2 * PROBE_SIZE[0]
  image = Image.new("RGB", (side, side), "gray")
  draw = ImageDraw.Draw(image)
  for _ in range(2500):
    (x, y), radius = random.uniform(0, side, 2), min(4 / math.sqrt(random.uniform()), side / 4)
    colour = np.clip(random.normal(120, 40) + random.normal(0, 12, 3), 0, 255).astype(int)
    draw.ellipse([x - radius, y - radius, x + radius, y + radius], tuple(colour.tolist()))
  return np.asarray(image.reduce(2))
