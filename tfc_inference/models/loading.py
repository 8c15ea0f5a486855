"""The models that callers hold, and which of them a job or a file gets."""

import copy
import functools
import os
import threading
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container, summary
from tfc_inference.models import folders, table, weights
from tfc_inference.system import files, startup

if TYPE_CHECKING:
  from tfc_inference.search import interface

Model: TypeAlias = "OwnModel | interface.Model"
_building = threading.Lock()


class OwnModel:
  """One of our models. It decodes with NumPy, and imports TensorFlow only to be searched."""

  def __init__(self, source: weights.Weights, path: str):
    self.weights = source
    self.path = path
    self._decoder = table.decoder(source)
    self._searchable: interface.Model | None = None

  def __reduce__(self) -> tuple[Any, ...]:
    """A data loader's spawned worker gets the weights, without what was built of them."""
    return OwnModel, (self.weights, self.path)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    return self._decoder.read(data)

  def searchable(self) -> "interface.Model":
    with _building:
      if self._searchable is None:
        startup.prefer_onednn()
        self._searchable = table.from_weights(self.weights)
        if self.path == folders.DEFAULT:
          self._searchable = copy.copy(self._searchable)
          self._searchable.kinds = {*self._searchable.kinds, *container.NOT_IN_SAVED_MODELS}
          self._searchable.is_default = True
    return self._searchable


def load_model(path: Any = None) -> Model:
  """Loads a model for `compress` and `decompress`.

  One of our own decodes without TensorFlow, and imports it when it first compresses.

  Args:
    path: A folder that `train` or `export` wrote, or the name of a bundled model: "pyramid-2",
      "pyramid-1", "photo-1" (the paper's) or "photo-bits-back-1". None is the first, with the
      screen modes. Or one of TFC's models: a SavedModel, a live Keras model, a metagraph of
      `tfci.py` or its published name.

  Returns:
    The model. It has no public attributes.

  Raises:
    Error: If `path` is none of these.
  """
  model = _open(folders.DEFAULT if path is None else path)
  if isinstance(model, OwnModel):
    startup.prefer_onednn()  # The caller may import TensorFlow before we do.
  return model


def load(path: str) -> "interface.Model":
  """The model as the search needs it."""
  return searchable(_open(path))


def _open(source: Any) -> Model:
  source = os.fspath(source) if isinstance(source, os.PathLike) else source
  if isinstance(source, str) and (archive := folders.weights_path(source)):
    with errors.about(archive):
      return OwnModel(folders.read_weights(archive), source)
  startup.check_not_forked()
  # A model of TFC's must run on the kernels that its own script gets.
  has_default_kernels = startup.use_default_kernels()
  model = table.tfc_models.load(source)
  if not has_default_kernels:
    errors.log.warning("an earlier model turned oneDNN on, so the decoder of this one of TFC's may "
                       "need TF_ENABLE_ONEDNN_OPTS=1; use it in a process of its own")
  return model


_open_bundled = functools.cache(lambda name: _open(folders.bundled_path(name)))


def checked(model: Any) -> Model:
  if not callable(getattr(model, "read", None)) or not (
      isinstance(model, OwnModel) or hasattr(model, "bottleneck")):
    raise errors.Error(f"the model is a {type(model).__name__}; give what load_model returns")
  return model


def searchable(model: Model) -> "interface.Model":
  startup.check_not_forked()
  return model.searchable() if isinstance(model, OwnModel) else model


def fingerprint(model: Model) -> int | None:
  """None for one of TFC's."""
  source = getattr(model, "weights", None)
  return source.fingerprint if isinstance(source, weights.Weights) else None


def for_bits_back(model: Model) -> "interface.Model":
  """Lets a bundled model stand for the bundled bits-back model."""
  return _sibling(model, folders.BUNDLED_BY_FAMILY["bits_back"])


def for_plain(model: Model) -> "interface.Model":
  """Lets a bundled model stand for the paper's plain one, which every release has."""
  return _sibling(model, folders.BUNDLED_BY_FAMILY["hyperprior"])


def _sibling(model: Model, name: str) -> "interface.Model":
  own = folders.BUNDLED_BY_FINGERPRINT.get(fingerprint(model) or 0, name)
  return searchable(model if own == name else _open_bundled(name))


def default_path(bits_back: bool) -> str:
  """The model of a command that is given none."""
  folder = folders.DEFAULT_FOLDERS[bits_back]
  return folder if files.exists(folder) else folders.bundled_default(bits_back)


def path_for_compress(model_path: str | None, bits_back: bool) -> str:
  """`model_path`, or the default, which is then named in the log."""
  startup.require_tensorflow()
  if model_path is not None:
    return model_path
  if (path := default_path(bits_back)) == (folder := folders.DEFAULT_FOLDERS[bits_back]):
    return _announced(path)
  name = folders.BUNDLED_BY_FAMILY["bits_back" if bits_back else folders.DEFAULT_FAMILY]
  errors.log.info("using the bundled model %s, since there is no folder %s", name, folder)
  return path


def _announced(folder: str) -> str:
  """Logs that a model was taken unasked. The command line repeats that with each error."""
  errors.log.info("using the model in ./%s, since no --model_path is given", folder,
                  extra={"is_context": True})
  return folder


class Resolver:
  """Gives each file its model, and loads each model once.

  That is the given model, one that `train` moved aside from its path, or a bundled one. With
  none given, the commands' default folders take its place, unless `bits_back` is None.
  """

  def __init__(self, given: "str | Model | None", bits_back: bool | None = None,
               max_pixels: int | None = None):
    self._max_pixels = max_pixels
    self._open = functools.cache(_open)
    self._given = self._open(given) if isinstance(given, str) else given
    self._default = None if bits_back is None else folders.DEFAULT_FOLDERS[bits_back]
    if self._given is None:
      paths = [self._default, *folders.DEFAULT_FOLDERS.values()] if self._default else []
    else:
      paths = [given] if isinstance(given, str) else (
          [given.path] if isinstance(given, OwnModel) else [])
    self._paths, self._fingerprint = paths, functools.cache(folders.fingerprint)

  def for_file(self, data: bytes) -> Model:
    summary.check_pixels(data, self._max_pixels)
    wanted = container.fingerprint(data)
    if self._given is not None and wanted in (None, fingerprint(self._given)):
      return self._given
    if wanted in folders.BUNDLED_BY_FINGERPRINT:
      return _open_bundled(folders.BUNDLED_BY_FINGERPRINT[wanted])
    for folder in self._paths if wanted is not None else ():
      for path in (folder, *folders.earlier_versions(folder)):
        if self._fingerprint(path) == wanted:
          return self._open(_announced(path) if self._given is None else path)
    # None fits. The likeliest model is the one to say what is wrong.
    if self._given is not None:
      return self._given
    source = self._default and table.tfc_models.source_for_file(data, self._default)
    if not source:
      return default_model()
    return self._open(_announced(source) if source == self._default else source)


@functools.cache
def default_model() -> Model:
  return _open(folders.DEFAULT)
