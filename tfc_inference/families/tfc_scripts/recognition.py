"""Tells which of TFC's scripts saved a model."""

import json
import os
import re
from typing import Any

import tensorflow as tf
from google.protobuf import message
from tensorflow.python.keras.protobuf import saved_metadata_pb2

from tfc_inference import errors
from tfc_inference.families.tfc_scripts import base, bls2017, bmshj2018, ms2020
from tfc_inference.storage import folders
from tfc_inference.system import files

# An attribute that only this family has.
_FAMILIES: dict[str, type[base.ForeignModel]] = {
    "side_entropy_model": bmshj2018.Bmshj2018, "prior": bls2017.Bls2017, "em_y": ms2020.Ms2020}
_SCRIPT_DEFAULTS = {"lmbda": .01, "scale_min": .11, "scale_max": 256.}
_NEEDS_TFC = re.compile(r"Op type not registered '\w*(Entropy|Range)(En|De)code")


def load(path: str) -> base.ForeignModel:
  try:
    saved = tf.saved_model.load(path)
    name, config = _metadata(path)
  except (OSError, ValueError, RuntimeError, IndexError, message.DecodeError,
          tf.errors.OpError) as error:
    if _NEEDS_TFC.search(str(error)):
      raise errors.Error("this SavedModel holds operations of tensorflow-compression; use Python "
                         "3.10 or 3.11 on x86-64 Linux or an Intel Mac, where that "
                         "installs") from error
    raise errors.Error(f"found a SavedModel that does not load ({errors.first_line(error)}); "
                       "get a whole copy") from error
  family = next((kind for mark, kind in _FAMILIES.items() if hasattr(saved, mark)), None)
  if family is None or not hasattr(saved, "decompress"):
    raise errors.Error(f"found a SavedModel of {name}; {folders.SUPPORTED}")
  if "lmbda" not in config:
    errors.log.warning("%s: the model does not record its lambda; assuming the script's "
                       "defaults, so set lambda if it had another", path)
  try:
    return family(saved, _SCRIPT_DEFAULTS | config)
  except (AttributeError, ValueError, tf.errors.InvalidArgumentError) as error:
    raise errors.Error(f"found a SavedModel of {name} with changed layers "
                       f"({errors.first_line(error)}); {folders.SUPPORTED}") from error


def _metadata(path: str) -> tuple[str, dict[str, Any]]:
  """The Keras class of the model, and its constructor's arguments."""
  metadata_path = os.path.join(path, "keras_metadata.pb")
  if files.exists(metadata_path):
    for node in saved_metadata_pb2.SavedMetadata.FromString(files.read(metadata_path)).nodes:
      if node.node_path == "root":
        root = json.loads(node.metadata)
        return f"Keras class {root['class_name']}", root.get("config") or {}
  return "something other than a Keras model", {}
