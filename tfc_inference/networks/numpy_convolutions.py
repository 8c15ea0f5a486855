"""Convolutions as matrix products, a few rows at a time."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfc_inference.system import threads

# So many bytes of copied neighbourhoods stay in the processor's cache.
_CACHED_BYTES = 2 ** 19


def conv(x: np.ndarray, kernel: np.ndarray, padding: str = "SAME", stride: int = 1) -> np.ndarray:
  """Correlates with `[size, size, in, out]`. The padding is TensorFlow's "SAME" or "VALID"."""
  if kernel.shape[:2] == (1, 1) and stride == 1:
    return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:-1], -1)
  if padding == "SAME":
    missing = [max(size - 1 - (length - 1) % stride, 0)
               for length, size in zip(x.shape[1:3], kernel.shape, strict=False)]
    x = _padded(x, [(count // 2, count - count // 2) for count in missing])
  return _correlate(x, kernel, stride)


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


def squares(x: np.ndarray, size: Sequence[int], stride: int) -> np.ndarray:
  """A view with two more axes, for the neighbourhoods that lie inside."""
  axes: Any = (1, 2)  # NumPy's own annotation lacks this form.
  return np.lib.stride_tricks.sliding_window_view(x, size, axes)[:, ::stride, ::stride]


def _padded(x: np.ndarray, widths: Sequence[tuple[int, int]]) -> np.ndarray:
  return np.pad(x, [(0, 0), *widths, (0, 0)])


def _correlate(x: np.ndarray, kernel: np.ndarray, stride: int) -> np.ndarray:
  windows = np.moveaxis(squares(x, kernel.shape[:2], stride), 3, -1)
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
