"""Which model a command uses."""

import functools
from typing import TYPE_CHECKING

from tfc_inference import errors, loading
from tfc_inference.format import envelope
from tfc_inference.storage import folders
from tfc_inference.system import files, startup

if TYPE_CHECKING:
  from tfc_inference.inference import family


def path_for_compress(model_path: str | None, bits_back: bool) -> str:
  if model_path is not None:
    return model_path
  default = folders.DEFAULT_FOLDERS[bits_back]
  if files.exists(default):
    return default
  path = folders.bundled_default(bits_back)
  errors.log.info("using the bundled model, since there is no folder %s", default)
  return path


class Decoders:
  """Finds the model of each file by its fingerprint, and loads each model once."""

  def __init__(self, model_path: str | None, bits_back: bool):
    self._is_given = model_path is not None
    self._path = folders.DEFAULT_FOLDERS[bits_back] if model_path is None else model_path
    self._load = functools.cache(loading.load_model)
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
    return self._load(self._path if files.exists(self._path) else folders.bundled())
