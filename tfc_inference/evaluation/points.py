"""What an evaluation codes each image with: the points of each method's curve."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tfc_inference import errors, options
from tfc_inference.batch import tasks
from tfc_inference.system import files

if TYPE_CHECKING:
  from tfc_inference.search import interface


@dataclasses.dataclass(frozen=True)
class Source:
  """A loaded model.

  Attributes:
    path: As the user gave it.
    model: What that holds.
    identity: Tells it from other models.
    digest: Tells it from a model that was trained again into the same place.
  """

  path: str
  model: "interface.Model"
  identity: str
  digest: str


@dataclasses.dataclass(frozen=True)
class Point:
  """One way to code an image.

  Attributes:
    method: The curve that it belongs to.
    quality: From 1 to 9. In a series of models, the model's place there.
    label: Ends the names of its files.
    source: None for a classical codec.
    lmbda: None for the model's own.
    in_series: Whether the model, and not the quality, sets the rate.
    size: Bytes to aim for, in place of all that.
  """

  method: str
  quality: float
  label: str
  source: Source | None = None
  lmbda: float | None = None
  in_series: bool = False
  size: int | None = None

  def at_size(self, size: int) -> "Point":
    return dataclasses.replace(self, label=f"{size}-bytes", lmbda=None, size=size)


def of(method: str, sources: Sequence[Source], qualities: Sequence[float],
       lambdas: Sequence[float] | None) -> list[Point]:
  """One model or classical codec runs through `qualities`. Several models give a point each."""
  if not sources or (len(sources) == 1 and not lambdas):
    return [Point(method, quality, f"{quality:g}", next(iter(sources), None),
                  options.lambda_of(quality)) for quality in qualities]
  if lambdas and len(lambdas) != len(sources):
    raise errors.Error(f"{method} has {len(sources)} models and --lambdas has {len(lambdas)} "
                       "values; give one for each model")
  for source in sources:
    if not lambdas and len(source.model.lambdas) > 1:
      raise errors.Error(f"{source.path}: a variable-rate model is a curve of its own; evaluate "
                         "it alone, and give its JSON file to --curves")
  names = tasks.distinct_names([source.path.rstrip(files.SEPARATORS) for source in sources])
  return [Point(method, index + 1, "model-" + name.replace("/", "-")
                + (f"-at-{lambdas[index]:g}" if lambdas else ""), source,
                lambdas[index] if lambdas else None, in_series=True)
          for index, (name, source) in enumerate(zip(names, sources, strict=True))]
