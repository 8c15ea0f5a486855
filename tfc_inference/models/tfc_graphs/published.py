"""The models that `tfci.py` downloads by name, and the cache that keeps them.

A model is code that will run. So nobody else may be able to write to the cache, and a name, which
may come out of a compressed file, never leads to another folder or host.
"""

import dataclasses
import os
import re
from collections.abc import Callable
from typing import TypeVar

from tfc_inference import errors
from tfc_inference.system import caches, files

SUFFIX = ".metagraph"
# The flags set these, so that a batch's workers see them too.
URL_VARIABLE, CACHE_VARIABLE = "TFC_INFERENCE_URL_PREFIX", "TFC_INFERENCE_METAGRAPH_CACHE"
DEFAULT_URL = "https://storage.googleapis.com/tensorflow_compression/metagraphs"
_NAME = re.compile(r"(?!.*\.\.)[A-Za-z0-9][A-Za-z0-9_.-]{0,199}")
# The published names start with authors and a year. Any other word is taken for a mistyped path.
_PUBLISHED = re.compile(r"([a-z]+\d{4}|hific)-")
_SECONDS_OF_SILENCE = 60
# The weights of the largest model whose name starts so, from the shapes of its tensors.
_MEGABYTES = {"b2018-": 16, "bmshj2018-": 49, "mbt2018-": 102, "ms2020-cc8-": 179,
              "ms2020-cc10-mse-9": 580, "ms2020-cc10-mse-10": 580, "ms2020-": 325, "hific-": 726}
Parsed = TypeVar("Parsed")


@dataclasses.dataclass(frozen=True)
class Name:
  """It is no `str`, so that nothing can take it for a path."""

  text: str

  def __post_init__(self) -> None:
    if not _NAME.fullmatch(self.text):
      raise errors.Error(f"{self.text[:80]!r} is refused as the name of a model; a name has only "
                         "letters, digits, '-', '_' and single dots")

  def __str__(self) -> str:
    return self.text


def url_prefix() -> str:
  return (os.environ.get(URL_VARIABLE) or DEFAULT_URL).rstrip("/")


def cache_folder() -> str:
  return os.path.expanduser(os.environ.get(CACHE_VARIABLE) or caches.folder("metagraphs"))


def is_likely(text: str) -> bool:
  """Whether a user who gave this, which is no path, means a model to download."""
  return bool(_NAME.fullmatch(text) and not text.endswith((SUFFIX, ".npz")) and (
      _PUBLISHED.match(text) or url_prefix() != DEFAULT_URL
      or os.path.exists(cached(Name(text)))))


def fetch(name: Name, parse: Callable[[bytes], Parsed]) -> Parsed:
  """From the cache or the server. A download is kept only if `parse` raises no `Error`."""
  path, folder = cached(name), cache_folder()
  if files.is_remote(folder):
    raise errors.Error(f"the cache {folder} is not local; give another --metagraph_cache")
  with files.explained(folder, "create"):
    os.makedirs(folder, 0o700, exist_ok=True)
  _check_private(folder)
  if os.path.exists(path):
    _check_private(path)
    with errors.about(path):
      return parse(files.read(path))
  files.check_writable(path)
  data = _download(url := f"{url_prefix()}/{name}{SUFFIX}")
  with errors.about(url):
    result = parse(data)
  files.write(path, data)
  os.chmod(path, 0o600)
  return result


def cached(name: Name) -> str:
  return os.path.join(cache_folder(), name.text + SUFFIX)


def size(name: Name) -> int | None:
  """The bytes of a model's metagraph, without a download. None if they are not known."""
  if os.path.isfile(path := cached(name)):
    return os.path.getsize(path)
  return next((10 ** 6 * megabytes for start, megabytes in _MEGABYTES.items()
               if name.text.startswith(start)), None)


def _check_private(path: str) -> None:
  if not caches.is_private(path):
    raise errors.Error(f"other users can write to {path}, and a model is code that will run; "
                       "give a --metagraph_cache that is yours alone")


def _download(url: str) -> bytes:
  import http.client
  import urllib.request
  errors.log.info("downloading %s", url)
  try:
    with urllib.request.urlopen(url, timeout=_SECONDS_OF_SILENCE) as response:
      return response.read()
  except http.client.IncompleteRead as error:
    raise errors.Error(f"the download of {url} was cut short; try again") from error
  except (OSError, ValueError, http.client.HTTPException) as error:
    raise errors.Error(f"there is no such folder, and {url} cannot be downloaded "
                       f"({errors.first_line(error)}); check the name, the network and "
                       "--url_prefix") from error
