"""The entropy model: each latent's mean and scale, from the latents coded before it.

Channels are coded in groups, and a group's positions in passes.
"""

import dataclasses
from collections.abc import Iterator, Sequence

from tfc_inference.models.pyramid import passes
from tfc_inference.networks import arithmetic
from tfc_inference.networks.backends import Array

# Keeps the values of a saturated pattern near the range of those in photos.
_SIGNED_LIMIT = 8.


@dataclasses.dataclass(frozen=True)
class Group:
  """Channels that are coded together.

  Attributes:
    channels: How many.
    summary: To how many channels they are narrowed, as context.
    scales: 1 for three passes, 2 for five.
    has_mean: Whether signs are read and a mean is predicted.
  """

  channels: int
  summary: int
  scales: int = 1
  has_mean: bool = False


class GroupModel:
  """The layers of one group. The `state` sums up the groups before it."""

  def __init__(self, index: int, group: Group, width: int, is_last: bool):
    self.name = name = f"context/{index}"
    self.group = group
    both = group.channels * (1 + group.has_mean)
    conv = arithmetic.Conv
    self.summary = conv(f"{name}/summary", 1, both, group.summary, has_bias=True)
    self.spatial = [conv(f"{name}/spatial{scale}", 3, group.summary, width, mirrors=True)
                    for scale in range(group.scales)]
    # The first group holds the blocks' mean colours, which need a precise prediction.
    self.linear = [conv(f"{name}/linear{scale}", 3, group.channels, group.channels,
                        mirrors=True, is_precise=True)
                   for scale in range(group.scales * (index == 0))]
    self.hidden = [conv(f"{name}/hidden{depth}", 1, width, width, has_bias=True, relu=True)
                   for depth in range(1 + group.has_mean)]
    self.out = conv(f"{name}/out", 1, width, both)
    self.update = [] if is_last else [
        conv(f"{name}/update/hidden", 3, group.summary, width, has_bias=True, relu=True,
             mirrors=True),
        conv(f"{name}/update/out", 1, width, width)]

  @property
  def layers(self) -> list[arithmetic.Conv]:
    return [self.summary, *self.spatial, *self.linear, *self.hidden, self.out, *self.update]

  @property
  def hollow_layers(self) -> list[arithmetic.Conv]:
    """Those whose kernel's centre must be zero, since it would show a symbol to itself."""
    return [*self.spatial, *self.linear]

  def summarize(self, ops: arithmetic.Arithmetic, symbols: Array,
                magnitudes: Array | None = None) -> Array:
    features = ops.magnitude(symbols) if magnitudes is None else magnitudes
    if self.group.has_mean:
      limit = ops.number(_SIGNED_LIMIT)
      signed = ops.times(ops.number(symbols), f"{self.name}/input_gain")
      signed = ops.backend.maximum(ops.backend.minimum(signed, limit), -limit)
      features = ops.backend.concat([features, signed], -1)
    return ops.conv(self.summary, features)

  def predict(self, ops: arithmetic.Arithmetic, state: Array | None, symbols: Array,
              summary: Array, places: passes.Places = passes.EVERYWHERE
              ) -> tuple[Array | None, Array]:
    """The mean, if the group has one, and the log-scale, in quantization steps."""
    x = places.from_earlier(ops, self.spatial, summary)
    x = x if state is None else x + places.pick(state)
    x = ops.backend.relu(x)
    for layer in self.hidden:
      x = x + ops.conv(layer, x)
    x = ops.widen(ops.conv(self.out, x))
    mean = None
    if self.group.has_mean:
      mean, x = ops.backend.split(x, [self.group.channels] * 2)
      mean = ops.times(mean, f"{self.name}/mean_gain")
    if self.linear:
      mean += places.from_earlier(ops, self.linear, symbols, are_symbols=True)
    return mean, x + ops.row(f"{self.name}/log_scale")

  def advance(self, ops: arithmetic.Arithmetic, state: Array | None,
              summary: Array) -> Array:
    """The state for the next group."""
    change = ops.conv(self.update[1], ops.conv(self.update[0], summary))
    return change if state is None else state + change


class ContextModel:
  """All the groups."""

  def __init__(self, groups: Sequence[Group], width: int):
    self.groups = [GroupModel(index, group, width, index == len(groups) - 1)
                   for index, group in enumerate(groups)]
    self.sizes = [group.channels for group in groups]

  @property
  def receptive_field(self) -> int:
    """How many positions away a symbol can change a prediction."""
    return 2 ** (max(model.group.scales for model in self.groups) - 1)

  def predict(self, ops: arithmetic.Arithmetic, symbols: Sequence[Array],
              magnitudes: Sequence[Array] = ()
              ) -> Iterator[tuple[Array | None, Array]]:
    """Yields the mean and the log-scale of each of the first groups' `symbols`."""
    state = None
    for index, (model, own) in enumerate(zip(self.groups, symbols, strict=False)):
      summary = model.summarize(ops, own, magnitudes[index] if magnitudes else None)
      yield model.predict(ops, state, own, summary)
      if index + 1 < len(symbols):
        state = model.advance(ops, state, summary)
