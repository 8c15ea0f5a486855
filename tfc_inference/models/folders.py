"""Where models are on disk. Nothing here needs TensorFlow for a local path."""

import functools
import itertools
import os
import pathlib

from tfc_inference import errors
from tfc_inference.models import weights
from tfc_inference.system import files

WEIGHTS_FILE = "assets.extra/tfc_inference.npz"
GRAPH_FILE = "saved_model.pb"
# Marks a remote folder whose files are being copied or removed, so that a rerun may write there.
_UNFINISHED = ".unfinished"
BUNDLED = pathlib.Path(__file__).with_name("bundled")
# Users' files name these by fingerprint, so none is ever changed or removed.
BUNDLED_BY_FAMILY = {"pyramid": "pyramid-2", "hyperprior": "photo-1",
                     "bits_back": "photo-bits-back-1"}
# The pyramid with no post-filter and no step modulation.
PLAIN_PYRAMID = "pyramid-1"
# Spares reading their weights to tell which one a file needs.
BUNDLED_BY_FINGERPRINT = {0x8a0b6a0f: "photo-1", 0xc610d7a1: "photo-bits-back-1",
                          0x110c563e: "pyramid-1", 0x52586b0c: "pyramid-2"}
DEFAULT_FAMILY = "pyramid"
# Stands for a path where none is given. That model is a bundled one, and may write newer files.
DEFAULT = "the default model"
# By whether the model is a bits-back one.
DEFAULT_FOLDERS = {False: "bmshj2018", True: "bmshj2018_bits_back"}
# Memory for each byte by which an archive of ours is larger than the bundled ones. Most of it goes
# to the activations of wider layers.
_MEMORY_PER_ARCHIVE_BYTE = 33
_MEMORY_PER_TFC_BYTE = 4
# The activations of a model of TFC's with 192 filters: in the search's tiles, and for each pixel
# in its own functions, which have no tiles.
_TFC_SEARCH_BYTES, _TFC_PIXEL_BYTES = 600 * 10 ** 6, 2000
# Stands for the size of a model that cannot be seen from here. It is that of mbt2018-mean.
_ASSUMED_BYTES = 10 ** 8


def is_saved_model(path: str) -> bool:
  return files.exists(files.join(path, GRAPH_FILE))


def weights_path(path: str) -> str | None:
  """The archive of one of our models, given as its folder, the archive or a bundled name."""
  if path == DEFAULT:
    return bundled()
  if path in bundled_names() and not files.exists(path):
    return bundled_path(path)
  inside = files.join(path, WEIGHTS_FILE)
  if files.exists(inside):
    return inside
  return path if path.endswith(".npz") and files.exists(path) else None


# Finding a file's model and loading it read the same archive.
_unpack = functools.lru_cache(maxsize=2)(weights.Weights.from_bytes)


def read_weights(archive: str) -> weights.Weights:
  with errors.about(archive):
    return _unpack(files.read(archive))


def fingerprint(path: str) -> int | None:
  """None if `path` is not one of our models."""
  archive = weights_path(path)
  return read_weights(archive).fingerprint if archive else None


def identity(path: str) -> str:
  """What tells one model from another in the record of a job."""
  return str(fingerprint(path) or path)


def memory_for(path: str, pixels: int = 0) -> int:
  """The bytes that a process needs to refine with this model, beyond those for a bundled one.

  It is an estimate from the sizes of files, so nothing is loaded or downloaded. A path that holds
  no model gives 0: loading it says what is wrong. `pixels` is the area of the largest image.
  """
  from tfc_inference.models import table  # It imports this module.
  published, path = table.published_models, files.plain(path)
  if files.is_remote(path):  # Only TensorFlow could look there.
    size = _ASSUMED_BYTES
  elif archive := weights_path(path):
    largest = max(map(os.path.getsize, all_bundled()))
    return _MEMORY_PER_ARCHIVE_BYTE * max(os.path.getsize(archive) - largest, 0)
  elif is_saved_model(path):
    parts = [pathlib.Path(path, GRAPH_FILE), *pathlib.Path(path).glob("variables/*")]
    size = sum(part.stat().st_size for part in parts if part.is_file())
  elif path.endswith(published.SUFFIX) and os.path.isfile(path):
    size = os.path.getsize(path)
  elif not files.exists(path) and published.is_likely(path):
    size = published.size(published.Name(path)) or _ASSUMED_BYTES
  else:
    return 0
  return _MEMORY_PER_TFC_BYTE * size + max(_TFC_SEARCH_BYTES, _TFC_PIXEL_BYTES * pixels)


def is_bits_back(path: str) -> bool:
  archive = weights_path(path)
  return archive is not None and read_weights(archive).config.kind == "bits_back"


def bundled(family: str = DEFAULT_FAMILY) -> str:
  return bundled_path(BUNDLED_BY_FAMILY[family])


def bundled_path(name: str) -> str:
  return str(BUNDLED / f"{name}.npz")


def bundled_default(bits_back: bool) -> str:
  return bundled("bits_back") if bits_back else DEFAULT


def bundled_names() -> list[str]:
  return [pathlib.Path(path).stem for path in all_bundled()]


def all_bundled() -> list[str]:
  return sorted(map(str, BUNDLED.glob("*.npz")))


def earlier_versions(path: str) -> list[str]:
  """The models that `move_aside` took from `path`."""
  folder, name = os.path.split(path.rstrip(files.SEPARATORS))
  if not files.is_folder(folder or "."):
    return []
  return [files.join(folder, other) for other in files.names_in(folder or ".")
          if other.startswith(f"{name}.earlier-")]


def check_can_save(path: str) -> None:
  """Refuses a path that holds something other than a model."""
  is_free = not files.exists(path) or (files.is_folder(path) and not files.names_in(path))
  if not (is_free or is_saved_model(path) or files.exists(files.join(path, _UNFINISHED))):
    raise errors.Error(f"{path}: this exists and is not a model; choose a new "
                       "folder for the model")
  path = path.rstrip(files.SEPARATORS)
  if os.path.basename(path) in ("", ".", ".."):
    raise errors.Error(f"{path}: name a folder for the model")
  files.check_writable(files.join(path, GRAPH_FILE) if files.is_remote(path) else path)


def install(source: str, path: str) -> None:
  """Makes the model in the local folder `source` the one at `path`, and keeps the earlier."""
  if is_saved_model(path) or files.exists(files.join(path, WEIGHTS_FILE)):
    move_aside(path)
  if files.is_remote(path):
    _copy(source, path)
    return
  if os.path.isdir(path):
    os.rmdir(path)  # Windows renames nothing over a folder, not even an empty one.
  files.rename(source, path)


def move_aside(path: str) -> None:
  """Keeps the model at `path` under another name: its files still need it."""
  names = (f"{path}.earlier-{count}" for count in itertools.count(1))
  target = next(name for name in names if not files.exists(name))
  if files.is_remote(path):
    _copy(path, target)
    files.write(files.join(path, _UNFINISHED), b"")
    for name in reversed(_in_safe_order(path)):
      files.remove(files.join(path, name))
  else:
    files.rename(path, target)
  errors.log.warning("the earlier model at %s is kept as %s", path, target)


def _copy(source: str, target: str) -> None:
  """An object store cannot rename a folder at one stroke."""
  files.write(files.join(target, _UNFINISHED), b"")
  for name in _in_safe_order(source):
    files.write(files.join(target, name), files.read(files.join(source, name)))
  files.remove(files.join(target, _UNFINISHED))


def _in_safe_order(folder: str) -> list[str]:
  """The files by which a model is recognized come last, so that a part is never taken for one."""
  return sorted((name for name in files.names_under(folder) if name != _UNFINISHED),
                key=lambda name: (name == GRAPH_FILE, name == WEIGHTS_FILE))
