"""The backend that receivers use. A type is given by its name, such as "float32"."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from tfc_inference.format import range_decoder
from tfc_inference.system import threads

_T = TypeVar("_T")
# So many values of a layer stay in the processor's cache.
_CACHED_VALUES = 2 ** 16
# So many bytes of copied neighbourhoods stay in the processor's cache.
_CACHED_BYTES = 2 ** 19

absolute, floor, exp, log, add_bias = np.abs, np.floor, np.exp, np.log, np.add
minimum, maximum, total, cumsum = np.minimum, np.maximum, np.sum, np.cumsum
concat, reshape, transpose, reverse = np.concatenate, np.reshape, np.transpose, np.flip
tile, zeros, arange, shape = np.tile, np.zeros, np.arange, np.shape
nonzero, constant = np.flatnonzero, np.asarray
# `map`, for work that may run side by side.
each = threads.each


def cast(x: Any, dtype: str) -> np.ndarray:
  return np.asarray(x, dtype)


def clip(x: np.ndarray, lowest: float, highest: float) -> np.ndarray:
  return np.asarray(x).clip(lowest, highest)


def relu(x: np.ndarray) -> np.ndarray:
  return np.maximum(x, 0)


def softsign(x: np.ndarray) -> np.ndarray:
  return x / (1 + np.abs(x))


def to_pixels(x: np.ndarray) -> np.ndarray:
  return clip(np.rint(x), 0, 255).astype(np.uint8)


def split(x: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
  """Along the channels."""
  return np.split(x, list(itertools.accumulate(sizes[:-1])), -1)


def pad(x: np.ndarray, widths: Sequence[Sequence[int]], mirrors: bool = False) -> np.ndarray:
  """With zeros, or with a reflection that does not repeat the edge."""
  return np.pad(x, np.array(widths), "reflect") if mirrors else np.pad(x, np.array(widths))


def crop(x: np.ndarray, start: int, rows: int, columns: int) -> np.ndarray:
  return x[:, start:start + rows, start:start + columns]


def gather(x: np.ndarray, indexes: Any) -> np.ndarray:
  """Along the first axis."""
  return x.take(indexes, 0)


def scatter(x: np.ndarray, indexes: np.ndarray, values: np.ndarray) -> np.ndarray:
  """The inverse of `gather`. The caller gives up `x`."""
  x[indexes] = values
  return x


def space_to_depth(x: np.ndarray, factor: int) -> np.ndarray:
  """Squares of positions become channels, in raster order."""
  batch, rows, columns, _ = x.shape
  x = x.reshape(batch, rows // factor, factor, columns // factor, -1).swapaxes(2, 3)
  return x.reshape(batch, rows // factor, columns // factor, -1)


def depth_to_space(x: np.ndarray, factor: int) -> np.ndarray:
  batch, rows, columns, _ = x.shape
  x = x.reshape(batch, rows, columns, factor, -1).swapaxes(2, 3)
  return x.reshape(batch, rows * factor, columns * factor, -1)


def local_mean(x: np.ndarray) -> np.ndarray:
  """Over those of the 3x3 positions that lie inside."""
  def sums(x: np.ndarray) -> np.ndarray:
    x = np.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)])
    x = x[:, :-2] + x[:, 1:-1] + x[:, 2:]
    return x[:, :, :-2] + x[:, :, 1:-1] + x[:, :, 2:]

  return sums(x) / sums(np.ones_like(x[:1, ..., :1]))


def erode(mask: np.ndarray, side: int, stride: int) -> np.ndarray:
  """The least value of each square that lies inside."""
  return _neighbourhoods(mask, (side, side), stride).min((-2, -1))


def is_eager() -> bool:
  """Whether shapes and values are known now, so that work can be cut into tiles."""
  return True


def by_position(function: Callable[..., np.ndarray], *inputs: np.ndarray) -> np.ndarray:
  """Computes `function(*inputs)`, in which no position sees another."""
  rows = max(_CACHED_VALUES // max(x[:, 0].size for x in inputs), 1)
  first = function(*(x[:, :rows] for x in inputs))
  result = np.empty((*inputs[0].shape[:2], *first.shape[2:]), first.dtype)
  result[:, :rows] = first

  def fill(start: int) -> None:
    result[:, start:start + rows] = function(*(x[:, start:start + rows] for x in inputs))

  each(fill, range(rows, result.shape[1], rows))
  return result


def branch(condition: bool, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
  return if_true() if condition else if_false()


def require(condition: bool, x: _T) -> _T:
  """Gives `x`, unless the file is damaged."""
  if not condition:
    raise range_decoder.lost()
  return x


def cut(string: bytes, length: int) -> tuple[bytes, bytes]:
  return string[:length], string[length:]


def tables(arrays: Mapping[str, np.ndarray]) -> range_decoder.Tables:
  """Their `reader(string)` decodes."""
  return range_decoder.Tables(**arrays)


@contextlib.contextmanager
def coding(pixels: int) -> Iterator[None]:
  """Surrounds the work on one image. What is wrong with its file leaves it as an `Error`."""
  # A forged file's values may overflow, and then give pixels as good as any.
  with threads.for_image(pixels, lambda: np.seterr(all="ignore")), np.errstate(all="ignore"):
    yield


def conv(x: np.ndarray, kernel: np.ndarray, padding: str = "SAME", stride: int = 1) -> np.ndarray:
  """Correlates with `[size, size, in, out]`. The padding is TensorFlow's "SAME" or "VALID"."""
  if kernel.shape[:2] == (1, 1) and stride == 1:
    return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:-1], -1)
  if padding == "SAME":
    missing = [max(size - 1 - (length - 1) % stride, 0)
               for length, size in zip(x.shape[1:3], kernel.shape, strict=False)]
    x = _padded(x, [(count // 2, count - count // 2) for count in missing])
  return _correlate(x, kernel, stride)


exact_conv = conv


def upsample(x: np.ndarray, kernel: np.ndarray, stride: int) -> np.ndarray:
  """The transpose of `conv` with "SAME" and this kernel, which is `[size, size, out, in]`."""
  (batch, rows, columns, _), size = x.shape, len(kernel)
  result = np.empty((batch, rows * stride, columns * stride, kernel.shape[2]), x.dtype)
  start = (size - stride) // 2
  # Each phase of the output sees every `stride`th tap.
  for row, column in itertools.product(range(stride), repeat=2):
    shifts, firsts = zip(*(divmod(phase + start, stride) for phase in (row, column)), strict=True)
    taps = kernel[firsts[0]::stride, firsts[1]::stride][::-1, ::-1].swapaxes(2, 3)
    widths = [(count - 1 - shift, shift) for count, shift in zip(taps.shape, shifts, strict=False)]
    result[:, row::stride, column::stride] = _correlate(_padded(x, widths), taps, 1)
  return result


def _neighbourhoods(x: np.ndarray, size: Sequence[int], stride: int) -> np.ndarray:
  """A view with two more axes, for the neighbourhoods that lie inside."""
  axes: Any = (1, 2)  # NumPy's own annotation lacks this form.
  return np.lib.stride_tricks.sliding_window_view(x, size, axes)[:, ::stride, ::stride]


def _padded(x: np.ndarray, widths: Sequence[tuple[int, int]]) -> np.ndarray:
  return np.pad(x, [(0, 0), *widths, (0, 0)])


def _correlate(x: np.ndarray, kernel: np.ndarray, stride: int) -> np.ndarray:
  windows = np.moveaxis(_neighbourhoods(x, kernel.shape[:2], stride), 3, -1)
  matrix = kernel.reshape(-1, kernel.shape[3])
  result = np.empty((*windows.shape[:3], matrix.shape[1]), x.dtype)
  # Each product packs the matrix anew, so a large one needs more rows to pay for that.
  rows = max(max(_CACHED_BYTES, 2 * matrix.nbytes) // windows[0, 0].nbytes, 1)

  def fill(place: tuple[int, int]) -> None:
    own = place[0], slice(place[1], place[1] + rows)
    np.matmul(windows[own].reshape(-1, len(matrix)), matrix,
              out=result[own].reshape(-1, matrix.shape[1]))

  threads.each(fill, itertools.product(range(len(x)), range(0, result.shape[1], rows)))
  return result
