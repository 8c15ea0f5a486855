"""Tunes the mean-field search on crops of training images. It needs `pip install cmaes`."""

import argparse
import collections
import dataclasses
import importlib
import itertools
from typing import Any

import common
import numpy as np

from tfc_inference import options
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.search import tunings
from tfc_inference.tf_runtime import devices

# How far the first tries lie from the table's numbers, in their logarithms.
SPREADS = tunings.Tuning(.35, .4, .2, .25, .5, .3, .35, .25, .2, .08, .06, .15, .3, .25, .4, .15)
# A model's real curve is steeper than its lambda says. At lambda itself, merely writing smaller
# files would pass for a gain, so costs are judged at this multiple of it.
STEEPNESS = 1.15
# A search of very few steps does not use all the numbers.
USED: dict[int, tuple[str, ...]] = {
    1: ("slope_weight", "context_weight", "final_curvature", "final_step")}
USED[2] = (*USED[1], "first_temperature", "first_curvature", "first_step")


class Crops:
  """Random crops at random qualities, and the model's estimates of their costs."""

  def __init__(self, args: argparse.Namespace):
    devices.limit_threads(1)
    self.model = loading.load(args.model)
    from tfc_inference.encoder import encode
    from tfc_inference.search import methods

    random = np.random.default_rng(args.seed)
    self._cases: list[tuple[Any, float, Any]] = []
    self.config = methods.search_config(options.Options(metric=args.metric), self.model)
    # A guard would hide the numbers that make a search swing.
    self.config = dataclasses.replace(
        self.config, method=dataclasses.replace(self.config.method, is_guarded=False))
    for path in itertools.cycle(random.permutation(args.images)):
      rgb = common.read_rgb(path)
      top, left = (random.integers(length - args.side + 1) for length in rgb.shape[:2])
      encoder = encode.Encoder.of(self.model, options.Options(
          metric=args.metric, quality=args.qualities[len(self._cases) % len(args.qualities)]))
      image = encoder.for_image(pictures.Picture(rgb[top:top + args.side, left:left + args.side]))
      if image.image.is_partly_flat:
        continue
      rate_index = image.rate_index(encoder.lmbda)
      self._cases.append((image.problem(rate_index, image.lambdas(encoder.lmbda)), encoder.lmbda,
                          image.analyze(rate_index)))
      if len(self._cases) == args.crops:
        break
    self._unrefined = self._costs(range(args.crops), 0, tunings.of(args.model, args.metric))

  def gain(self, places: range, steps: int, tuned: tunings.Tunings) -> float:
    """Returns the fall in these crops' summed cost, in percent, as the mean over the qualities.

    In a mean over crops, the luck of nearly flat ones would drown the rest.
    """
    sums: dict[float, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
    for place, cost in self._costs(places, steps, tuned).items():
      sums[self._cases[place][1]] += self._unrefined[place], cost
    return 100 * float(np.mean([1 - after / before for before, after in sums.values()]))

  def _costs(self, places: range, steps: int, tuned: tunings.Tunings) -> dict[int, float]:
    from tfc_inference.search import tiled
    from tfc_inference.tf_runtime import tf

    config = dataclasses.replace(self.config, steps=steps, tuned=tuned)
    # Crops of one rate index and one number of channels are searched together.
    device, costs, groups = devices.for_cpu(), dict[int, float](), collections.defaultdict(list)
    for place in (place % len(self._cases) for place in places):
      problem, _, latents = self._cases[place]
      groups[int(problem.rate_index), latents[0].shape[-1]].append((place, problem, latents))
    for group in groups.values():
      own, problems, starts = zip(*group, strict=True)
      problem = tiled.Problem.stack(problems)
      start = [tf.concat(parts, 0) for parts in zip(*starts, strict=True)]
      found = tiled.refine(self.model, config, device, problem, start, places.start)
      judged = dataclasses.replace(problem, lambdas=STEEPNESS * problem.lambdas)
      costs |= dict(zip(own, tiled.true_costs(self.model, config, device, judged, found),
                        strict=True))
    return costs


def tune(args: argparse.Namespace) -> None:
  """Improves the table's rows for these lengths with CMA-ES, on other crops in each generation."""
  cmaes, crops = importlib.import_module("cmaes"), Crops(args)
  for steps in args.steps:
    tunings.of.cache_clear()
    start = tunings.of(args.model, args.metric).at(steps)
    names = [name for name in USED.get(steps, start._fields) if name != "hyper_rate"]
    names += ["hyper_rate"] * (len(crops.model.strides) > 1)

    def moved(offsets: np.ndarray, start: tunings.Tuning = start,
              names: list[str] = names) -> tunings.Tunings:
      return tunings.Tunings((1,), (start._replace(**{
          name: getattr(start, name) * np.exp(getattr(SPREADS, name) * offset)
          for name, offset in zip(names, offsets, strict=True)}),))

    search = cmaes.CMA(np.zeros(len(names)), args.spread, seed=args.seed,
                       population_size=args.population)
    means = []
    for generation in range(args.generations):
      places = range(generation * args.batch, (generation + 1) * args.batch)
      tried = [search.ask() for _ in range(args.population)]
      search.tell([(each, -crops.gain(places, steps, moved(each))) for each in tried])
      means.append(search.mean.copy())
    # The mean wanders with each generation's crops.
    found = [moved(np.zeros(len(names))), moved(np.mean(means[-(len(means) // 3 + 1):], 0))]
    before, after = (crops.gain(range(args.crops), steps, each) for each in found)
    print(f"{args.model} {args.metric}, {steps} steps: from {before:.2f}% to {after:.2f}%",
          flush=True)
    if after > before:
      store(args.model, args.metric, steps, found[1].rows[0])


def store(model: str, metric: str, steps: int, tuning: tunings.Tuning) -> None:
  table = tunings.read()
  table[model, metric][steps] = tuning
  lines = [",".join(["model", "metric", "steps", *tuning._fields])]
  lines += [",".join([*key, str(length), *(f"{value:.3g}" for value in row)])
            for key, rows in table.items() for length, row in sorted(rows.items())]
  tunings.TABLE.write_text("\n".join(lines) + "\n", "utf-8")


def lengths(args: argparse.Namespace) -> None:
  """The gain of each number of steps. It fails if one gains less than a smaller one."""
  crops, tuned = Crops(args), tunings.of(args.model, args.metric)
  gains = [crops.gain(range(args.crops), steps, tuned) for steps in args.steps]
  print("Estimated gains:", ", ".join(
      f"{steps}: {gain:.2f}%" for steps, gain in zip(args.steps, gains, strict=True)))
  if (losses := np.maximum.accumulate(gains) - gains).any():
    raise SystemExit(f"{args.steps[losses.argmax()]} steps lose {losses.max():.3f} points")


def main() -> None:
  benchmarks = common.Subcommands(__doc__)
  for function, steps in ((tune, [1, 2, 4, 8, 16]), (lengths, list(range(1, 31)))):
    parser = benchmarks.add(function)
    parser.add_argument("images", nargs="+")
    parser.add_argument("--model", default="pyramid-2")
    parser.add_argument("--metric", default="mse", choices=options.METRICS)
    parser.add_argument("--steps", type=int, nargs="+", default=steps)
    parser.add_argument("--qualities", type=float, nargs="+", default=[2, 4, 6])
    parser.add_argument("--side", type=int, default=128, help="Of a crop.")
    parser.add_argument("--crops", type=int, default=36)
    parser.add_argument("--seed", type=int, default=0)
    if function is tune:
      parser.add_argument("--batch", type=int, default=6, help="The crops of a generation.")
      parser.add_argument("--generations", type=int, default=12)
      parser.add_argument("--population", type=int, default=8)
      parser.add_argument("--spread", type=float, default=1., help="A factor for the first tries.")
  benchmarks.run()


if __name__ == "__main__":
  main()
