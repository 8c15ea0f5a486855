"""Small networks at the two ends of the transforms. With zero output weights they do nothing."""

import functools

from tfc_inference.models.pyramid import transforms
from tfc_inference.networks import arithmetic, backends, masking
from tfc_inference.networks.backends import Array

# A stretch fades out at about this many steps, so that it cannot harm a sharp pattern.
_MODULATION_RANGE = 4.
# The filter leaves so many pixels at each edge alone: one for its grid, two for its first layer.
_RIM = 3


class StepModulation:
  """Makes the steps of small latents longer or shorter, by what the others at their place are.

  It lets the step size vary over the picture, at no cost in the file.
  """

  def __init__(self, name: str, channels: int, width: int):
    self.hidden = arithmetic.Conv(f"{name}/hidden", 1, channels, width, has_bias=True, relu=True)
    self.out = arithmetic.Conv(f"{name}/out", 1, width, channels, has_bias=True)

  def __call__(self, ops: arithmetic.Floats, y: Array) -> Array:
    backend, channels = ops.backend, self.hidden.inputs

    def stretched(y: Array) -> Array:
      small = backend.softsign(y * (1 / _MODULATION_RANGE)) * _MODULATION_RANGE
      change = ops.conv(self.out, ops.conv(self.hidden, backend.absolute(small)))
      return y + small * ops.widen(backend.softsign(change))

    trunk, rest = backend.split(y, [channels, y.shape[-1] - channels])
    trunk = backend.by_position(stretched, trunk)
    return backend.concat([trunk, rest], -1) if rest.shape[-1] else trunk


class PostFilter:
  """Cleans the synthesis's pixels, in squares of two by two that straddle its blocks' edges.

  The first kernel sums to zero over each colour, so it does not see the local mean.
  """

  receptive_field = 8

  def __init__(self, width: int):
    conv = arithmetic.Conv
    self.first = conv("filter/first", 3, 12, width, shrinks=True, is_precise=True)
    self.second = conv("filter/second", 3, width, width)
    self.gate = conv("filter/gate", 1, width, width)
    self.out = conv("filter/out", 3, width, 12)

  def __call__(self, ops: arithmetic.Floats, x: Array, mask: Array | None) -> Array:
    backend, gain = ops.backend, ops.row("filter/gain")
    if mask is not None:
      mask = backend.erode(_without_rim(backend, mask), 2 * _RIM, 2)
    hidden = ops.conv(self.first, backend.space_to_depth(_without_rim(backend, x), 2) * gain)
    hidden = backend.by_position(backend.softsign, backend.cast(hidden, ops.dtype))
    hidden = masking.apply(ops.conv(self.second, masking.apply(hidden, mask)), mask)
    hidden = backend.by_position(functools.partial(transforms.gated, ops, self.gate), hidden)
    change = masking.apply(ops.widen(ops.conv(self.out, hidden)) * (1 / gain), mask)
    return x + backend.pad(backend.depth_to_space(change, 2), [[0, 0], *[[_RIM, _RIM]] * 2, [0, 0]])


def _without_rim(backend: backends.Backend, x: Array) -> Array:
  _, rows, columns, _ = backend.shape(x)
  return backend.crop(x, 1, rows - 2, columns - 2)
