"""A trained model as plain arrays, stored as a NumPy archive."""

import dataclasses
import functools
import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfc_inference import errors

VERSION = 3
_FIELDS_OF_VERSION_2 = {"levels", "groups", "context_width"}
_ZIP_START = b"PK\3\4"
# Arrays that only the encoder reads, and that files therefore do not depend on.
_ENCODER_ONLY = ("analysis/", "prior/")


@dataclasses.dataclass(frozen=True)
class Config:
  """What the arrays do not tell.

  Attributes:
    kind: The family's folder, or "scale" or "mean_scale" for the hyperprior's two.
    lambdas: One for each rate level.
    num_scales: How many scales of the likelihood have tables.
    scale_min: The smallest.
    scale_max: The largest.
    architecture: The widths of a family whose arrays do not tell them.
  """

  kind: str
  lambdas: tuple[float, ...]
  num_scales: int
  scale_min: float
  scale_max: float
  architecture: Mapping[str, Any] | None = None

  @property
  def family(self) -> str:
    return "hyperprior" if self.kind in ("scale", "mean_scale") else self.kind

  @property
  def version(self) -> int:
    """The oldest format that holds this model and its files."""
    if self.architecture is None:
      return 1
    return 2 if set(self.architecture) <= _FIELDS_OF_VERSION_2 else 3

  @property
  def log_scale_spacing(self) -> float:
    return math.log(self.scale_max / self.scale_min) / (self.num_scales - 1)


@dataclasses.dataclass(frozen=True)
class Weights:
  """A `Config`, and the arrays that docs/file-format.md lists."""

  config: Config
  arrays: Mapping[str, np.ndarray]

  @functools.cached_property
  def fingerprint(self) -> int:
    digest = hashlib.sha256()
    for name, array in sorted(self.arrays.items()):
      if not name.startswith(_ENCODER_ONLY):
        digest.update(name.encode() + array.tobytes())
    return int.from_bytes(digest.digest()[:4], "big")

  @functools.cached_property
  def digest(self) -> str:
    """Unlike the fingerprint, it covers everything, and no two models share one."""
    digest = hashlib.sha256(repr(self.config).encode())
    for name, array in sorted(self.arrays.items()):
      digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()

  def to_bytes(self) -> bytes:
    fields = {name: value for name, value in vars(self.config).items() if value is not None}
    config = json.dumps({"version": self.config.version, **fields}).encode()
    output = io.BytesIO()
    np.savez_compressed(output, config=np.frombuffer(config, np.uint8),
                        **self.arrays)
    return output.getvalue()

  @classmethod
  def from_bytes(cls, data: bytes) -> "Weights":
    if not _ZIP_START.startswith(data[:len(_ZIP_START)]):
      raise _not_ours("it is no NumPy archive")
    try:
      arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
      if "allow_pickle=False" in str(error) and zipfile.is_zipfile(io.BytesIO(data)):
        raise _not_ours("it holds pickles") from error
      raise errors.damaged("unreadable weights") from error
    try:
      config = json.loads(arrays.pop("config").tobytes())
      is_newer = config.pop("version") > VERSION
      result = None if is_newer else Config(**config | {"lambdas": tuple(config["lambdas"])})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
      raise _not_ours("it has no config of ours") from error
    if result is None:
      raise errors.Error("a newer tfc-inference saved this model; upgrade")
    if "y_tables/cdf" not in arrays:
      raise _not_ours("it has no coding tables")
    return cls(result, arrays)


def _not_ours(cause: str) -> errors.Error:
  return errors.Error(f"this is not a model of tfc-inference ({cause}); give a folder from train "
                      "or export, or its assets.extra/tfc_inference.npz")


def group(arrays: Mapping[str, object], prefix: str) -> dict:
  """The arrays named `prefix/...`, by the rest of their names."""
  return {name.removeprefix(prefix + "/"): array
          for name, array in arrays.items() if name.startswith(prefix + "/")}


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
  """The inverse of `group`."""
  return {f"{prefix}/{name}": array for name, array in arrays.items()}
