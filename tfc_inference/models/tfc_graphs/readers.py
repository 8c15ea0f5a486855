"""Makes a model of a SavedModel, a live object or a metagraph."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

from google.protobuf import message

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import model, programs, published
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import tf

_LAMBDA_NAMES = ("lmbda", "lambda_", "lambd", "lamb", "lam", "rd_lambda")
_NEEDS_TFC = re.compile(r"Op type not registered '\w*(Entropy|Range|RunLength)\w*(En|De)code")
_UNLOADABLE = (OSError, ValueError, RuntimeError, IndexError, KeyError, message.DecodeError,
               tf.errors.OpError)


def require_tfc(kind: str) -> None:
  if not startup.HAS_TFC:
    raise _needs_tfc(kind)


def _needs_tfc(kind: str) -> errors.Error:
  return errors.Error(f"this {kind} holds operations of tensorflow-compression; use Python "
                      "3.10 or 3.11 on x86-64 Linux or an Intel Mac, where that installs")


def saved_model(path: str, supported: str) -> model.GraphModel:
  try:
    saved = tf.saved_model.load(path)
    name, config = _keras_metadata(path)
  except _UNLOADABLE as error:
    if errors.is_out_of_memory(error):
      raise
    if _NEEDS_TFC.search(str(error)):
      raise _needs_tfc("SavedModel") from error
    raise errors.Error(f"found a SavedModel that does not load ({errors.first_line(error)}); "
                       "get a whole copy") from error
  if not _is_codec(saved):
    raise errors.Error(f"found a SavedModel of {name}; {supported}")
  return model.GraphModel(programs.of_object(saved), _lambda_of(saved, config), saved, config)


def live(source: Any, supported: str) -> model.GraphModel:
  if not _is_codec(source):
    raise errors.Error(f"the model is a {type(source).__name__}; {supported}")
  with errors.about(type(source).__name__):
    return model.GraphModel(programs.of_object(source), _lambda_of(source, {}), source)


def parse_metagraph(data: bytes) -> Any:
  try:
    parsed = tf.compat.v1.MetaGraphDef.FromString(data)
  except message.DecodeError:
    parsed = tf.compat.v1.MetaGraphDef()
  # The signatures follow the graph, so a cut between two fields loses one of them.
  if not all(key in parsed.signature_def for key in ("sender", "receiver")):
    raise errors.Error("this is cut short, or is no metagraph with a sender and a receiver; "
                       "remove it and get a whole copy")
  return parsed


def metagraph(parsed: Any, name: published.Name) -> model.GraphModel:
  try:
    return model.GraphModel(programs.of_metagraph(parsed, name.text))
  except _UNLOADABLE as error:
    if errors.is_out_of_memory(error):
      raise
    raise errors.Error(f"found a metagraph that does not load ({errors.first_line(error)}); "
                       "get a whole copy") from error


def _is_codec(source: Any) -> bool:
  return all(callable(getattr(source, name, None)) for name in ("compress", "decompress"))


def _lambda_of(source: Any, config: Mapping[str, Any]) -> float | None:
  """From an attribute, which may have changed since the model was made, or from `config`."""
  for name in _LAMBDA_NAMES:
    try:
      value = float(getattr(source, name, config.get(name, "nan")))
    except (TypeError, ValueError):
      continue
    if 0 < value < math.inf:
      return value
  return None


def _keras_metadata(path: str) -> tuple[str, dict[str, Any]]:
  """The Keras class of the model, and its constructor's arguments."""
  from tensorflow.python.keras.protobuf import saved_metadata_pb2
  metadata_path = files.join(path, "keras_metadata.pb")
  if files.exists(metadata_path):
    for node in saved_metadata_pb2.SavedMetadata.FromString(files.read(metadata_path)).nodes:
      if node.node_path == "root":
        root = json.loads(node.metadata)
        return f"Keras class {root['class_name']}", root.get("config") or {}
  return "something other than a Keras model", {}
