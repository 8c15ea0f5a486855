"""Reduces a picture to the colours that are worth their bits in a lossless coder."""

import heapq

import numpy as np

from tfc_inference.encoder import regions

# WebP's limit for a palette, less one entry for what an overlay leaves open.
_MOST_COLOURS = 255
_BITS_OF_A_COLOUR = 24
_LLOYD_PASSES = 6
_CHUNK = 2 ** 14
_NEIGHBOURS = ((0, 1), (1, 0), (1, 2), (2, 1))


class Quantizer:
  """Holds the histogram of one picture. `lmbda` is the bits of a unit of squared error."""

  def __init__(self, rgb: np.ndarray, weights: np.ndarray | None = None):
    """A pixel whose weight is 0 gets the commonest colour."""
    self._rgb, self._weights = rgb, weights
    keys = regions.keys(rgb)
    found, places = np.unique(keys, return_inverse=True)
    self._places = places.reshape(keys.shape).astype(np.int32)
    self._colours = np.stack([found >> 16, found >> 8 & 255, found & 255], 1).astype(float)
    self._masses = np.bincount(places.ravel(), None if weights is None else weights.ravel())
    is_new = _is_new(keys) if weights is None else _is_new(keys) & (weights > 0)
    self._news = np.bincount(self._places[is_new], minlength=len(found)) + 1e-3

  @property
  def colour_count(self) -> int:
    return np.count_nonzero(self._masses)

  def reduced(self, lmbda: float, smoothing: float = 0.) -> np.ndarray:
    """`smoothing` is how many bits it is taken to cost that two neighbours differ."""
    if not self.colour_count:
      return np.zeros_like(self._rgb)
    palette, labels = self._settled(self._split(lmbda))
    indexes = labels[self._places]
    if self._weights is not None:
      indexes[self._weights == 0] = np.bincount(labels, self._masses).argmax()
    if smoothing:
      indexes = self._smoothed(indexes, palette, smoothing / lmbda)
    return palette.astype(np.uint8)[indexes]

  def _split(self, lmbda: float) -> np.ndarray:
    """Cuts groups of colours in two, the best cut first, while a cut gains more than it costs."""
    groups = [np.flatnonzero(self._masses)]
    cuts = [(*self._best_cut(groups[0], lmbda), 0)]
    while len(groups) < _MOST_COLOURS and cuts[0][0] < 0:
      _, count, index = heapq.heappop(cuts)
      groups[index], other = groups[index][:count], groups[index][count:]
      groups.append(other)
      for own in (index, len(groups) - 1):
        heapq.heappush(cuts, (*self._best_cut(groups[own], lmbda), own))
    return np.array([np.average(self._colours[group], 0, self._masses[group]) for group in groups])

  def _best_cut(self, group: np.ndarray, lmbda: float) -> tuple[float, int]:
    """Sorts `group` along its main axis. Returns the change in cost, and the first part's size."""
    if len(group) < 2:
      return 0., 0
    offsets = self._colours[group] - np.average(self._colours[group], 0, self._masses[group])
    moments = offsets * self._masses[group, None]
    order = np.argsort(offsets @ np.linalg.eigh(moments.T @ offsets)[1][:, -1], kind="stable")
    group[:] = group[order]
    (mass, other_mass), (news, other_news) = (
        (np.cumsum(each)[:-1], np.cumsum(each[::-1])[-2::-1])
        for each in (self._masses[group], self._news[group]))
    gains = np.square(np.cumsum(moments[order], 0)[:-1]).sum(1) * (1 / mass + 1 / other_mass) / 3
    bits = news * np.log2(1 + other_news / news) + other_news * np.log2(1 + news / other_news)
    changes = bits + _BITS_OF_A_COLOUR - lmbda * gains
    return float(changes.min()), int(changes.argmin()) + 1

  def _settled(self, palette: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's algorithm. Returns the palette, and the entry of each of the picture's colours."""
    for _ in range(_LLOYD_PASSES):
      labels = self._nearest(palette)
      totals = np.bincount(labels, self._masses)
      sums = np.stack([np.bincount(labels, self._masses * plane) for plane in self._colours.T], 1)
      palette = sums[totals > 0] / totals[totals > 0, None]
    palette = np.rint(palette)
    labels = self._nearest(palette)
    # A background must keep its colour, or it would show against the page around the picture.
    totals = np.bincount(labels, self._masses)
    leads = self._masses > totals[labels] / 2
    palette[labels[leads]] = np.where(
        np.abs(palette[labels[leads]] - self._colours[leads]).max(1, keepdims=True) <= 2,
        self._colours[leads], palette[labels[leads]])
    return palette, self._nearest(palette)

  def _nearest(self, palette: np.ndarray) -> np.ndarray:
    lengths = np.square(palette).sum(1) / 2
    return np.concatenate([(lengths - self._colours[start:start + _CHUNK] @ palette.T).argmin(1)
                           for start in range(0, len(self._colours), _CHUNK)]).astype(np.uint8)

  def _smoothed(self, indexes: np.ndarray, palette: np.ndarray, penalty: float) -> np.ndarray:
    """Gives a pixel the colour of a neighbour, where its own is not worth the difference."""
    padded, (height, width) = np.pad(indexes, 1, "edge"), indexes.shape
    around = [padded[row:row + height, column:column + width] for row, column in _NEIGHBOURS]
    edges = np.logical_or.reduce([other != indexes for other in around])
    options = np.stack([each[edges] for each in (indexes, *around)])
    weights = 1 if self._weights is None else self._weights[edges]
    true, colours = self._rgb[edges], palette.astype(np.float32)
    costs = [np.square(colours[option] - true).mean(1) * weights
             + penalty * (options[1:] != option).sum(0) for option in options]
    smoothed = indexes.copy()
    smoothed[edges] = np.take_along_axis(options, np.argmin(costs, 0)[None], 0)[0]
    return smoothed


def _is_new(keys: np.ndarray) -> np.ndarray:
  """Where a pixel first occurs among the same neighbours. A coder copies the others for free."""
  padded, (height, width) = np.pad(keys, [(1, 0), (3, 0)]).astype(np.uint64), keys.shape
  hashes = np.zeros(keys.shape, np.uint64)
  for row, column in ((1, 3), (1, 2), (1, 1), (1, 0), (0, 3)):
    hashes = hashes * np.uint64(0x9e3779b97f4a7c15) + padded[row:row + height,
                                                             column:column + width]
  is_new = np.zeros(keys.size, bool)
  is_new[np.unique(hashes, return_index=True)[1]] = True
  return is_new.reshape(keys.shape)
