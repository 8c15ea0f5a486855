"""Which images, models and steps a reproduction of the paper takes."""

import dataclasses
import importlib.util
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.batch import planning, tasks
from tfc_inference.evaluation import exchange, folder
from tfc_inference.images import image_files, pictures
from tfc_inference.models import folders, loading
from tfc_inference.options import MOST_BBVI_STEPS, PAPER_LAMBDAS
from tfc_inference.system import files

DATASETS = ("kodak", "tecnick")
_PAPER_STEPS, _TECNICK_IMAGES = 2000, 100
_LEAST_SIDE = 16
# The short run, which has to fit into a few minutes of two cores.
_SHORT_STEPS, _SHORT_BBVI_STEPS, _SHORT_SIDE, _SHORT_QUALITIES = 200, 100, 96, (1, 4, 7)
# The top left corners of parts of the US Navy's portrait of Grace Hopper: face, ribbons and flag.
_SAMPLE_CORNERS, _SAMPLE_SIDE = {"face": (110, 150), "uniform": (376, 270), "flag": (60, 0)}, 224


@dataclasses.dataclass(frozen=True)
class Experiment:
  """What to run.

  Attributes:
    paths: Of the images, by name. The figures of one image are of the first.
    output_dir: Gets the figures, the tables and the coded files.
    models: One variable-rate model or several single-rate ones, by path.
    bits_back_models: The same. Without any, the bits-back methods are left out.
    qualities: For a variable-rate model.
    steps: Of each search.
    bbvi_steps: Of each fit of q(z).
    side: Of the crop that is taken from the middle of each image. None for whole images.
    dataset: Whose published curves to draw.
  """

  paths: Mapping[str, str]
  output_dir: str
  models: Mapping[str, Any]
  bits_back_models: Mapping[str, Any]
  qualities: Sequence[float]
  steps: int
  bbvi_steps: int
  side: int | None
  dataset: str

  @property
  def has_published_images(self) -> bool:
    """Whether our means can be compared with the published ones."""
    return self.side is None and (exchange.is_kodak(self.paths) if self.dataset == "kodak"
                                  else len(self.paths) == _TECNICK_IMAGES)

  @property
  def images(self) -> str:
    count = len(self.paths)
    return (f"{count} {'crop' if self.side else 'image'}{'s' * (count > 1)}"
            + f" of {self.side}x{self.side} pixels" * bool(self.side))

  def differences(self) -> list[str]:
    """Returns a sentence for each way in which this is not the paper's setting."""
    is_variable = any(len(model.lambdas) > 1 for model in self.models.values())
    rates = len(self.qualities if is_variable else self.models)
    found = {
        f"It codes {self.images}, and the published curves are means over all of "
        f"{self.dataset.title()}. So compare the savings, and not the rates.":
            not self.has_published_images,
        "One model codes at every rate, where the paper trains one for each lambda.": is_variable,
        "The bundled models are far smaller and far less trained than the paper's.": any(
            loading.fingerprint(model) in folders.BUNDLED_BY_FINGERPRINT
            for model in self.models.values()),
        f"Each search takes {self.steps} steps, and not {_PAPER_STEPS}.":
            self.steps != _PAPER_STEPS,
        f"BBVI takes {self.bbvi_steps} steps, and not {MOST_BBVI_STEPS}.":
            self.bits_back_models and self.bbvi_steps != MOST_BBVI_STEPS,
        "M2, A5 and A6 are left out, since no bits-back model is given.": not self.bits_back_models,
        f"Each curve has {rates} point{'s' * (rates > 1)}, and not {len(PAPER_LAMBDAS)}.":
            rates != len(PAPER_LAMBDAS),
        "Our rates are the sizes of files that were decoded again; the paper's are estimates.":
            True,
        "Headers weigh much in a crop's file, and a bits-back file has about 20 bytes more of "
        "them. That can hide the gain of bits-back coding.": self.side and self.bits_back_models,
        "Figures 2, 3 and S3 are of a crop of the first image. In Figure 6, AVIF stands in for "
        "BPG.": True}
    return [text for text, holds in found.items() if holds]


def plan(images: str | None, output_dir: str, model_path: Sequence[str] | None = None,
         bits_back_model_path: Sequence[str] | None = None, steps: int | None = None,
         side: int | None = None, dataset: str = "kodak") -> Experiment:
  """Checks the arguments of examples/reproduce.py, fills in its defaults, and loads the models."""
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error("this needs more packages; install the 'evaluate' extra")
  if steps is not None and not 1 <= steps <= 10 ** 7:
    raise errors.Error(f"steps must be from 1 to {10 ** 7}, not {steps}")
  if side is not None and side < _LEAST_SIDE:
    raise errors.Error(f"side must be at least {_LEAST_SIDE}, not {side}")
  files.check_writable(files.join(output_dir, folder.RESULTS))
  paths = _samples(output_dir) if images is None else _images(images, output_dir)
  if model_path is None:
    model_path = [folders.BUNDLED_BY_FAMILY["hyperprior"]]
    bits_back_model_path = bits_back_model_path or [folders.BUNDLED_BY_FAMILY["bits_back"]]
  for own in (model_path, bits_back_model_path or ()):
    if len(set(map(files.identity, own))) < len(own):
      raise errors.Error("a model is given twice; give each once")
  models, bits_back_models = ({path: loading.load(path) for path in own or ()}
                              for own in (model_path, bits_back_model_path))
  if images is None:
    return Experiment(paths, output_dir, models, bits_back_models, _SHORT_QUALITIES,
                      steps or _SHORT_STEPS, _SHORT_BBVI_STEPS, side or _SHORT_SIDE, dataset)
  steps = steps or _PAPER_STEPS
  return Experiment(paths, output_dir, models, bits_back_models, range(1, len(PAPER_LAMBDAS) + 1),
                    steps, min(steps, MOST_BBVI_STEPS), side, dataset)


def _images(place: str, output_dir: str) -> dict[str, str]:
  """Returns the paths by name. An unreadable one fails now, and not after the others are coded."""
  found, unreadable = planning.pictures(place)
  for text in unreadable.values():
    raise errors.Error(text)
  # The output folder may lie among the images, and its figures are no input.
  inside = tasks.from_root(output_dir).rstrip("/") + "/"
  if not (paths := [path for path in found if not tasks.from_root(path).startswith(inside)]):
    raise errors.Error(f"{place}: it has no images outside {output_dir}; use another --output_dir")
  for path in paths:
    image_files.read_size(path)
  return dict(zip(tasks.distinct_names(paths), paths, strict=True))


def _samples(output_dir: str) -> dict[str, str]:
  """Writes parts of the public-domain photo that comes with Matplotlib, and returns their paths."""
  import matplotlib
  rgb = image_files.read(str(pathlib.Path(matplotlib.get_data_path(), "sample_data",
                                          "grace_hopper.jpg"))).rgb
  paths = {name: files.join(output_dir, "files", f"{name}.png") for name in _SAMPLE_CORNERS}
  for name, (top, left) in _SAMPLE_CORNERS.items():
    part = rgb[top:top + _SAMPLE_SIDE, left:left + _SAMPLE_SIDE]
    files.write(paths[name], image_files.encode_png(pictures.Picture(part)))
  return paths
