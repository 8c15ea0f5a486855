"""Finds and loads the models that TFC's own programs made."""

from typing import TYPE_CHECKING

from tfc_inference import errors
from tfc_inference.storage import folders
from tfc_inference.system import files, startup

if TYPE_CHECKING:
  from tfc_inference.inference import family


def load(source: object) -> "family.Model":
  """Takes whatever `load_model` was given that is no model of ours. A path is a `str`."""
  if not isinstance(source, str):
    raise errors.Error(f"the model is a {type(source).__name__}; {folders.SUPPORTED}")
  if not folders.is_saved_model(source):
    raise errors.Error(f"{source}: found {_describe(source)}; {folders.SUPPORTED}")
  startup.import_tensorflow()
  from tfc_inference.families.tfc_scripts import recognition
  with errors.about(source):
    return recognition.load(source)


def source_for_file(data: bytes, default: str) -> str | None:
  """What to `load` for a file without our header, if the user named no model."""
  del data
  return default if files.exists(default) else None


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
