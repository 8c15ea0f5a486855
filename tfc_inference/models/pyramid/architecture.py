"""The widths of a pyramid, which its saved weights record, and the networks that they give."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from tfc_inference.models.pyramid import adaptation, colour_rotation, context, transforms
from tfc_inference.networks import arithmetic, tiles
from tfc_inference.networks.backends import Array

# The coarser of two scales of passes needs two rows to reflect.
LEAST_SIDE = 3 * tiles.STRIDE


@dataclasses.dataclass(frozen=True)
class Architecture:
  """The groups cover the trunk's last level, and then the details of each level.

  A `filter_width` or `stretch_width` of 0 leaves the post-filter or the step modulation out.
  """

  levels: tuple[transforms.Level, ...] = (
      transforms.Level(4, 48, analysis=1, synthesis=4, width=64),
      transforms.Level(2, 128, analysis=1, synthesis=1, width=128, bottleneck=64),
      transforms.Level(2, 320))
  groups: tuple[context.Group, ...] = (
      context.Group(16, 32, scales=2, has_mean=True),
      context.Group(32, 48, scales=2, has_mean=True),
      context.Group(80, 48, has_mean=True),
      context.Group(192, 32),
      context.Group(192, 16),
      context.Group(256, 16))
  context_width: int = 128
  filter_width: int = 0
  stretch_width: int = 0

  @classmethod
  def of_width(cls, width: int | None) -> "Architecture":
    """Scales all hidden layers by the factor that makes the context model's `width`."""
    usual = cls()

    def scaled(channels: int) -> int:
      return -(-channels * (width or usual.context_width) // usual.context_width)

    return cls(
        tuple(dataclasses.replace(level, width=scaled(level.width),
                                  bottleneck=scaled(level.bottleneck)) for level in usual.levels),
        tuple(dataclasses.replace(group, summary=scaled(group.summary)) for group in usual.groups),
        scaled(usual.context_width))

  @classmethod
  def from_dict(cls, fields: Mapping[str, Any]) -> "Architecture":
    return cls(tuple(transforms.Level(**level) for level in fields["levels"]),
               tuple(context.Group(**group) for group in fields["groups"]),
               fields["context_width"], fields.get("filter_width", 0),
               fields.get("stretch_width", 0))

  def to_dict(self) -> dict[str, Any]:
    """Without the parts that it lacks, so that it says what an earlier release said."""
    return {name: value for name, value in dataclasses.asdict(self).items() if value}

  def grown(self) -> "Architecture":
    """With a post-filter and step modulation, as wide as suits its other layers."""
    return dataclasses.replace(
        self, filter_width=self.filter_width or -(-self.context_width // 4),
        stretch_width=self.stretch_width or -(-self.context_width // 2))

  @property
  def adapts(self) -> bool:
    """Whether its files may fit the decoder to their picture, which version 2 has no room for."""
    return bool(self.filter_width or self.stretch_width)

  @property
  def receptive_field(self) -> int:
    """How many pixels past its own a latent can change, rounded up to whole positions of y."""
    return self._receptive_field(0)

  @property
  def adapted_receptive_field(self) -> int:
    """The same, in a file with a Wiener filter and a colour rotation."""
    return self._receptive_field(adaptation.WIENER_RADIUS) + colour_rotation.RADIUS

  def _receptive_field(self, further: int) -> int:
    further += self.post_filter.receptive_field if self.post_filter else 0
    return tiles.round_up(self.transforms.receptive_field(further), tiles.STRIDE)

  def synthesize(self, ops: arithmetic.Floats, symbols: Array, mask: Array | None = None,
                 is_draft: Array | bool = False) -> Array:
    """Pixels in about 0..255, from the channels of the first groups. A draft is unfiltered."""
    y = self.step_modulations["synthesis"](ops, symbols) if self.step_modulations else symbols
    y = y * (ops.row("steps") / ops.row("unit"))[..., :symbols.shape[-1]]
    x = self.transforms.synthesize(ops, y, mask)
    if self.post_filter and is_draft is not True:
      filtered = functools.partial(self.post_filter, ops, x,
                                   arithmetic.enlarged_mask(mask, tiles.STRIDE))
      if is_draft is False:
        x = filtered()
      elif mask is None:
        x = ops.backend.branch(is_draft, lambda: x, filtered)
      else:  # XLA cannot take the gradient of a branch whose shapes were traced as unknown.
        x += (filtered() - x) * (1 - ops.number(is_draft))
    return x * (255. * ops.row("unit")) + 127.5

  @functools.cached_property
  def post_filter(self) -> transforms.PostFilter | None:
    return transforms.PostFilter(self.filter_width) if self.filter_width else None

  @functools.cached_property
  def step_modulations(self) -> dict[str, transforms.StepModulation]:
    """By the side that each belongs to."""
    return {side: transforms.StepModulation(f"{side}/stretch", self.levels[-1].channels,
                                            self.stretch_width)
            for side in ("analysis", "synthesis") if self.stretch_width}

  @functools.cached_property
  def transforms(self) -> transforms.Transforms:
    return transforms.Transforms(self.levels)

  @functools.cached_property
  def context(self) -> context.ContextModel:
    return context.ContextModel(self.groups, self.context_width)
