"""Files that need no latents, and layers that lie over the picture of the latents."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tfc_inference.encoder import candidates, palettes, regions, weighting
from tfc_inference.format import container, extras, lossless, webp

# `benchmarks/screens.py` tunes these. The quantizer only guesses at WebP's bits, so its price is
# searched, in steps of this factor. The first try is one step up.
_PRICE_STEP, _MOST_PRICE_STEPS = 1.4, 6
# In bits, for two neighbours that differ. The others are tried at the best price of the first.
_SMOOTHINGS = (1., 2., .3)
# No search divides the cost of a first layer by this.
_HOPELESS = 1.5
# The most thorough WebP is hardly ever below this share of the quick one.
_THOROUGH_AT_BEST = .7


def exact(bench: candidates.Workbench, size: float, index: int = 0) -> candidates.Candidate | None:
  """The lossless file, unless the model has none or it is sure to be over `size` bytes."""
  goal, model = bench.goals[index], bench.model
  if not model.has_lossless:
    return None
  rest, found = extras.describe(goal.source, is_lossless=True), []
  for form in goal.lossless_forms():
    # The estimate is of PNG. A photo that is too large even for WebP needs it only once.
    is_near = lossless.may_fit(form, 1.5 * size)
    if is_near and lossless.may_fit(form, size):
      found.append(
          model.write_strings(container.Kind.LOSSLESS, [lossless.encode(form)], form.size, 0, rest))
    if bench.has_webp and (is_near or goal.is_partly_flat):
      pixels = form.rgb if form.alpha is None else np.dstack([form.rgb, form.alpha])
      stream = webp.encode(pixels)
      if bench.is_thorough and _THOROUGH_AT_BEST * len(stream) < size:
        stream = webp.encode(pixels, thorough=True)
      found.append(model.write_strings(container.Kind.EXACT, [stream], form.size, 0, rest))
  return bench.read(min(found, key=len), index) if found else None


class Painter:
  """Codes one picture, or the part of it under `mask`, with few colours."""

  def __init__(self, bench: candidates.Workbench, index: int = 0, mask: np.ndarray | None = None):
    self._bench, self._index, self._mask = bench, index, mask
    self._goal = goal = bench.goals[index]
    self._quantizer = palettes.Quantizer(
        goal.picture.rgb, goal.weights if mask is None else goal.weights_within(mask))

  def layer(self, lmbda: float, smoothing: float = _SMOOTHINGS[0]) -> weighting.Layer:
    pixels = self._quantizer.reduced(lmbda * _PRICE_STEP, smoothing)
    if self._mask is not None:
      return covering(pixels, self._mask)
    return weighting.Layer(pixels, webp.encode(pixels))

  def best_layer(self, lmbda: float, price: np.ndarray, rival: float = math.inf) -> weighting.Layer:
    """Of the layers near that of `lmbda`, the one whose real bytes and error cost least.

    The first try is also the last, if it has no hope against the cost of a `rival` file.
    """
    rgb = self._goal.picture.rgb
    best: list[Any] = []

    def cost(step: int, smoothing: float = _SMOOTHINGS[0]) -> float:
      layer = self.layer(lmbda * _PRICE_STEP ** step, smoothing)
      total = (8 * len(layer.stream) / self._bench.pixels
               + float(price @ self._goal.error(layer.over(rgb))))
      if not best or total < best[0]:
        best[:] = total, layer
      return total

    if (first := cost(0)) < _HOPELESS * rival and self._quantizer.colour_count > 2:
      step = _lowest(cost, first)
      for smoothing in _SMOOTHINGS[1:]:
        cost(step, smoothing)
    return best[1]

  def trial(self, layer: weighting.Layer, lmbda: float) -> candidates.Candidate:
    """The file of a layer that covers all."""
    model, picture = self._bench.model, self._goal.picture
    data = model.write_strings(container.Kind.SCREEN, [layer.stream], picture.size,
                               int(model.rate_index(lmbda)), self._goal.extras)
    return self._bench.judge(data, layer.pixels, self._index)


def _lowest(cost: Callable[[int], float], first: float) -> int:
  """Real sizes jump about, so the search goes on until two steps past the best are no better."""
  costs = {0: first}
  while True:
    best = min(costs, key=costs.__getitem__)
    untried = [step for step in range(best - 2, best + 3)
               if step not in costs and abs(step) <= _MOST_PRICE_STEPS]
    if not untried:
      return best
    costs[untried[0]] = cost(untried[0])


def covering(rgb: np.ndarray, mask: np.ndarray) -> weighting.Layer:
  pixels = np.dstack([rgb, np.full(mask.shape, 255, np.uint8)]) * mask[..., None]
  return weighting.Layer(pixels, webp.encode(pixels))


def overlays(bench: candidates.Workbench, index: int = 0) -> Iterator[Painter]:
  """The ways to part a picture: around its photos, and around its white or black background."""
  rgb = bench.goals[index].picture.rgb
  for mask in (regions.around_photos(rgb), regions.pure(rgb, 1)):
    if mask is not None and not mask.all():
      yield Painter(bench, index, mask)


def packed(bench: candidates.Workbench, trial: candidates.Candidate,
           index: int = 0) -> candidates.Candidate:
  """The same picture, read from a file whose WebP has had the most thorough coder."""
  header = container.peek(trial.data)
  if not (bench.is_thorough and header and header.kind in container.WITH_LAYER):
    return bench.decoded(trial, index)
  _, (*others, stream), rest = container.unseal(trial.data)
  size = header.height, header.width
  smaller = min(stream, webp.encode(webp.decode(stream, *size), thorough=True), key=len)
  return bench.read(bench.model.write_strings(container.Kind(header.kind), [*others, smaller], size,
                                              header.rate_index, rest), index)
