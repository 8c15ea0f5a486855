"""Many files in Apache Beam."""

import argparse
from collections.abc import Sequence

from tfc_inference import options
from tfc_inference.cli import batches
from tfc_inference.jobs import beam, tasks


def compress(args: argparse.Namespace, todo: Sequence[tasks.Task], model_path: str,
             chosen: options.Options) -> int:
  return batches.finish(
      args, beam.run(todo, model_path, chosen, args.pipeline_options, args.keep_metadata))
