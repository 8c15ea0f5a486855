"""The evaluation, and the lines that sum it up."""

import argparse
from collections.abc import Mapping, Sequence

from tfc_inference import options
from tfc_inference.evaluation import measuring, run
from tfc_inference.inference import family
from tfc_inference.jobs import tasks


def evaluate(args: argparse.Namespace, paths: Sequence[str], shared: options.Options,
             models: Mapping[str, tuple[family.Model, str]]) -> None:
  """`models` has each learned method's model and its identity."""
  table = run.evaluate(
      measuring.Bench(args.output_dir, models.__getitem__, shared),
      dict(zip(tasks.distinct_names(paths), paths, strict=True)), args.methods, args.qualities)
  for row in table:
    print("{method} against {anchor}: {bd_rate_percent:+.1f}% BD-rate, from {from_psnr} to "
          "{to_psnr} dB".format(**row))
