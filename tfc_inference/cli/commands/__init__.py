"""Each command checks its inputs and outputs, loads its model, and then does its work."""

import argparse
import importlib
from collections.abc import Callable

_MODULES = {"single": ("compress", "decompress"), "many": ("beam",), "info": ("info",),
            "albums": ("pack_album", "unpack_album"), "models": ("train", "export")}


def named(command: str) -> Callable[[argparse.Namespace], int | None]:
  """Imports that command's module alone, so that a quick command starts quickly."""
  module = next((name for name, own in _MODULES.items() if command in own), "research")
  return getattr(importlib.import_module(f"{__name__}.{module}"), command)
