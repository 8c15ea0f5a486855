"""The evaluation, and the lines that sum it up."""

import argparse
from collections.abc import Mapping, Sequence

from tfc_inference import errors, options
from tfc_inference.batch import tasks
from tfc_inference.evaluation import exchange, measuring, points, run, scores


def evaluate(args: argparse.Namespace, paths: Sequence[str], shared: options.Options,
             methods: Mapping[str, Sequence[points.Point]],
             others: Mapping[str, exchange.Points]) -> None:
  score = scores.BY_NAME[args.score] if args.score else scores.aimed_at(shared.metric)
  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  bench = measuring.Bench(args.output_dir, shared)
  for line in run.Evaluation(bench, named, methods, others, score).run():
    print(errors.printable(line))
