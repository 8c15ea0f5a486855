"""Finds a family's parts by the name of its folder, so that no table lists them.

A family's `codec.py` has a `Codec`. If `train` can make it, its `starting.py` has a `build`.
"""

import importlib
import pathlib
import types
from typing import TYPE_CHECKING

from tfc_inference import errors
from tfc_inference.models import weights

if TYPE_CHECKING:
  from tfc_inference.models import base_codec


def having(module: str) -> list[str]:
  return sorted(path.parent.name for path in pathlib.Path(__file__).parent.glob(f"*/{module}.py"))


def part(family: str, module: str) -> types.ModuleType:
  if family not in having(module):
    raise errors.Error(f"the model family {family!r} is unknown; upgrade tfc-inference")
  return importlib.import_module(f"{__package__}.{family}.{module}")


def codec_class(source: weights.Weights) -> type["base_codec.Codec"]:
  return part(source.config.family, "codec").Codec


def from_weights(source: weights.Weights) -> "base_codec.Codec":
  return codec_class(source)(source)
