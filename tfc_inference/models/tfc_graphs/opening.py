"""Finds and loads the models that TFC's own programs made. Loading imports TensorFlow."""

import hashlib
import os
from typing import TYPE_CHECKING

from tfc_inference import errors
from tfc_inference.format import summary
from tfc_inference.models import folders
from tfc_inference.models.tfc_graphs import published
from tfc_inference.system import files, startup

if TYPE_CHECKING:
  from tfc_inference.models.tfc_graphs import model

_SUPPORTED = ("supported are models from train or export, models with TFC's compress and "
              "decompress, metagraphs and names of tfci.py, and the names "
              + ", ".join(folders.bundled_names()))


def load(source: object) -> "model.GraphModel":
  """Takes whatever `load_model` was given that is no model of ours. A path is a `str`."""
  if isinstance(source, str) and not files.exists(source) and published.is_likely(source):
    source = published.Name(source)
  if isinstance(source, str) and not (folders.is_saved_model(source) or _is_metagraph(source)):
    raise errors.Error(f"{source}: found {_describe(source)}; {_SUPPORTED}")
  startup.import_tensorflow()
  from tfc_inference.models.tfc_graphs import model, programs
  if not isinstance(source, str | published.Name):
    if not programs.is_codec(source):
      raise errors.Error(f"the model is a {type(source).__name__}; {_SUPPORTED}")
    with errors.about(type(source).__name__):
      return model.GraphModel(programs.of_object(source, {}))
  with errors.about(str(source)):
    if isinstance(source, str) and files.is_folder(source):
      return model.GraphModel(programs.of_saved_model(source, _SUPPORTED))
    programs.require_tfc()
    if isinstance(source, published.Name):
      name, metagraph = source, published.fetch(source, programs.parse_metagraph)
    else:
      name = published.Name(os.path.basename(source).removesuffix(published.SUFFIX))
      metagraph = programs.parse_metagraph(files.read(source))
    return model.GraphModel(programs.of_metagraph(metagraph, name.text))


def source_for_file(data: bytes, default: str) -> str | published.Name | None:
  """What to `load` for a file without our header, if the user named no model."""
  if (name := summary.model_name(data)) is not None:
    return published.Name(name)
  return default if files.exists(default) else None


def is_model(path: str) -> bool:
  """Whether `path` is meant for `load`, and is not some other file."""
  if not files.exists(path):
    return published.is_likely(path) and "." not in path
  return folders.is_saved_model(path) or _is_metagraph(path)


def facts(path: str) -> list[str]:
  """What `info` says of a model."""
  loaded = load(path)
  from tfc_inference.models.tfc_graphs import programs, relaxed
  digest, size = hashlib.sha256(), 0
  for part in _parts(path):
    digest.update(data := files.read(part))
    size += len(data)
  with errors.about(path):
    try:
      reading: relaxed.Relaxed | errors.Error = loaded.reading
    except errors.Error as error:  # Its encoder cannot be run.
      reading = error
    if loaded.recorded_lambda is not None:
      lambdas = f"lambda {loaded.recorded_lambda:g}"
    else:
      lambdas = ("lambda not recorded" if isinstance(reading, errors.Error)
                 else f"lambda about {loaded.estimated_lambda:g} (estimated from its slope)")
  return [f"a {'metagraph of tfci.py' if loaded.program.name else 'SavedModel of TFC'}", lambdas,
          f"{programs.count_weights(loaded.program)} weights in {size} bytes",
          f"fingerprint {digest.hexdigest()[:8]}",
          f"cannot be refined: {reading}" if isinstance(reading, errors.Error)
          else reading.summary()]


def _parts(path: str) -> list[str]:
  """The files that decide what the model computes."""
  if not files.is_folder(path):
    return [path if files.exists(path) else published.cached(published.Name(path))]
  variables = files.join(path, "variables")
  names = files.names_under(variables) if files.is_folder(variables) else []
  return [files.join(path, folders.GRAPH_FILE), *(files.join(variables, name) for name in names)]


def _is_metagraph(path: str) -> bool:
  return path.endswith(published.SUFFIX) and files.exists(path) and not files.is_folder(path)


def _describe(path: str) -> str:
  if not files.exists(path):
    return "nothing"
  if not files.is_folder(path):
    return f"a file, not a folder or a NAME{published.SUFFIX}"
  names = files.names_in(path)
  if not names:
    return "an empty folder"
  return ("a folder without saved_model.pb, holding " + ", ".join(names[:3])
          + (", ..." if len(names) > 3 else ""))
