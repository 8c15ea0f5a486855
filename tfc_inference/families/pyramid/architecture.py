"""The widths of a pyramid, which its saved weights record."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from tfc_inference.families.pyramid import context, transforms


@dataclasses.dataclass(frozen=True)
class Architecture:
  """The groups cover the trunk's last level, and then the details of each level."""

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
               fields["context_width"])

  @functools.cached_property
  def transforms(self) -> transforms.Transforms:
    return transforms.Transforms(self.levels)

  @functools.cached_property
  def context(self) -> context.ContextModel:
    return context.ContextModel(self.groups, self.context_width)
