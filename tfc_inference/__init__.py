"""Better inference for learned image codecs (Yang, Bamler and Mandt, 2020).

The names in `__all__` are the public API; every submodule is private. They load
on first use, so that importing the package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
  from tfc_inference.api import compress, decompress, read_side_info
  from tfc_inference.batch.beam import CompressImages as CompressImages
  from tfc_inference.errors import Error
  from tfc_inference.models.bits_back.trainable import BitsBackModel
  from tfc_inference.models.hyperprior.bmshj2018 import BMSHJ2018Model
  from tfc_inference.models.hyperprior.mean_scale import MeanScaleHyperpriorModel
  from tfc_inference.models.loading import load_model
  from tfc_inference.pillow_plugin import register_pillow
  from tfc_inference.search.refinement import refine

# setup.py reads this line.
__version__ = "0.4.0"

# CompressImages is public too, but `import *` must work without Apache Beam.
__all__ = [
    "BMSHJ2018Model",
    "BitsBackModel",
    "Error",
    "MeanScaleHyperpriorModel",
    "compress",
    "decompress",
    "load_model",
    "read_side_info",
    "refine",
    "register_pillow",
]

_MODULES = {
    "BMSHJ2018Model": "models.hyperprior.bmshj2018",
    "BitsBackModel": "models.bits_back.trainable",
    "CompressImages": "batch.beam",
    "Error": "errors",
    "MeanScaleHyperpriorModel": "models.hyperprior.mean_scale",
    "compress": "api",
    "decompress": "api",
    "load_model": "models.loading",
    "read_side_info": "api",
    "refine": "search.refinement",
    "register_pillow": "pillow_plugin",
}


def __getattr__(name: str) -> Any:
  if name not in _MODULES:
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
  return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
