"""Finds out what a path holds, and loads it."""

import functools
import os
from typing import TYPE_CHECKING, Any

from tfc_inference import errors, foreign
from tfc_inference.families import kinds
from tfc_inference.format import envelope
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
  model = load(folders.bundled() if path is None else os.fspath(path)
               if isinstance(path, os.PathLike) else path)
  if _fingerprint(model) is None and startup.changed_kernels():
    errors.log.warning("%s: an earlier load_model turned oneDNN on, so TFC's decoder may need "
                       "TF_ENABLE_ONEDNN_OPTS=1; use this model in a process of its own", path)
  return model


def load(path: str) -> "family.Model":
  """`load_model`, for a caller that may not code with it."""
  forking.check()
  # TensorFlow's kernels are chosen when it is imported, and a model of TFC's
  # must run on the ones that its own script gets.
  if isinstance(path, str) and (archive := folders.weights_path(path)):
    source = folders.read_weights(archive)
    startup.prefer_onednn()
    startup.import_tensorflow()
    return kinds.from_weights(source)
  return foreign.load(path)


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


def path_for_compress(model_path: str | None, bits_back: bool) -> str:
  if model_path is not None:
    return model_path
  default = folders.DEFAULT_FOLDERS[bits_back]
  if files.exists(default):
    return default
  path = folders.bundled_default(bits_back)
  errors.log.info("using the bundled model, since there is no folder %s", default)
  return path


class Resolver:
  """Finds the model of each file by its fingerprint, and loads each model once."""

  def __init__(self, model_path: str | None, bits_back: bool, max_pixels: int | None = None):
    self._is_given = model_path is not None
    self._path = folders.DEFAULT_FOLDERS[bits_back] if model_path is None else model_path
    self._load = functools.cache(load_model)
    self._fingerprint = functools.cache(folders.fingerprint)
    if self._is_given:
      self._load(self._path)
    elif not folders.is_saved_model(self._path):
      startup.prefer_onednn()

  def for_file(self, data: bytes) -> "family.Model":
    wanted = envelope.fingerprint(data)
    paths = [self._path, *folders.earlier_versions(self._path)]
    if not self._is_given:
      paths += [*folders.DEFAULT_FOLDERS.values(), *folders.all_bundled()]
    for path in paths if wanted is not None else ():
      if self._fingerprint(path) == wanted:
        return self._load(path)
    # None fits. The likeliest model is the one to say what is wrong.
    return self._load(self._path if self._is_given else
                      foreign.source_for_file(data, self._path) or folders.bundled())


Model = Any
