"""Finds out what a path holds, and loads it."""

import functools
import os
from typing import TYPE_CHECKING

from tfc_inference import errors
from tfc_inference.families import kinds
from tfc_inference.storage import folders
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import forking

if TYPE_CHECKING:
  from tfc_inference.inference import family


def load_model(path: "str | os.PathLike[str] | None" = None) -> "family.Model":
  """Loads a model for `compress` and `decompress`.

  Args:
    path: A folder that `train` or `export` wrote, or a SavedModel from TFC's
      `bmshj2018.py`, `bls2017.py` or `ms2020.py`, or the name of a bundled model:
      "pyramid-1", "photo-1" (the paper's) or "photo-bits-back-1". None is the first.

  Returns:
    The model. It has no public attributes.

  Raises:
    Error: If the path holds none of these.
  """
  model = load(folders.bundled() if path is None else os.fspath(path))
  if _fingerprint(model) is None and startup.changed_kernels():
    errors.log.warning("%s: an earlier load_model turned oneDNN on, so TFC's decoder may need "
                       "TF_ENABLE_ONEDNN_OPTS=1; use this model in a process of its own", path)
  return model


def load(path: str) -> "family.Model":
  """`load_model`, for a caller that may not code with it."""
  forking.check()
  # TensorFlow's kernels are chosen when it is imported, and a model of TFC's
  # must run on the ones that its own script gets.
  if archive := folders.weights_path(path):
    source = folders.read_weights(archive)
    startup.prefer_onednn()
    startup.import_tensorflow()
    return kinds.from_weights(source)
  if folders.is_saved_model(path):
    startup.import_tensorflow()
    from tfc_inference.families.tfc_scripts import recognition
    with errors.about(path):
      return recognition.load(path)
  raise errors.Error(f"{path}: found {_describe(path)}; {folders.SUPPORTED}")


def _describe(path: str) -> str:
  if not files.exists(path):
    return "nothing"
  if not files.is_folder(path):
    return "a file, not a folder"
  names = files.names_in(path)
  if not names:
    return "an empty folder"
  return ("a folder without saved_model.pb, holding " + ", ".join(names[:3])
          + (", ..." if len(names) > 3 else ""))


def for_file(model: "family.Model", data: bytes) -> "family.Model":
  """Lets a bundled model stand for whichever bundled model `data` needs."""
  from tfc_inference.tf_runtime import container
  wanted = container.fingerprint(data)
  if wanted is None or wanted == _fingerprint(model):
    return model
  return _sibling(model, folders.BUNDLED_BY_FINGERPRINT.get(wanted))


def for_bits_back(model: "family.Model") -> "family.Model":
  """Lets a bundled model stand for the bundled bits-back model."""
  return _sibling(model, folders.BUNDLED_BY_FAMILY["bits_back"])


def for_plain(model: "family.Model") -> "family.Model":
  """Lets a bundled model stand for the paper's plain one, which every release has."""
  return _sibling(model, folders.BUNDLED_BY_FAMILY["hyperprior"])


def _sibling(model: "family.Model", name: str | None) -> "family.Model":
  own = folders.BUNDLED_BY_FINGERPRINT.get(_fingerprint(model) or 0)
  if own is None or name is None or name == own:
    return model
  return _load_bundled(folders.bundled_path(name))


_load_bundled = functools.cache(load)


def _fingerprint(model: "family.Model") -> int | None:
  from tfc_inference.families import portable
  return model.weights.fingerprint if isinstance(model, portable.PortableModel) else None
