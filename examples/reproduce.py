"""Makes the paper's figures and its table of methods, with the published curves beside ours.

With no arguments this is a short run on small crops. With a folder of images, such as Kodak's, it
is the whole experiment. The same command again goes on where it stopped. See docs/paper.md.
"""

import argparse
import pathlib
import sys

# Lets a checkout run without being installed.
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))

from tfc_inference import Error
from tfc_inference.evaluation import experiment
from tfc_inference.system import startup


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("images", nargs="?", help="A folder or a pattern. Default: three crops of "
                      "the portrait that comes with Matplotlib.")
  parser.add_argument("--output_dir", default="reproduced", help="Default: %(default)s.")
  parser.add_argument("--model_path", nargs="+", metavar="MODEL", help="One variable-rate model, "
                      "or a model for each lambda. Default: photo-1.")
  parser.add_argument("--bits_back_model_path", nargs="+", metavar="MODEL", help="The same for "
                      "bits-back coding. Default: photo-bits-back-1, if no --model_path is given.")
  parser.add_argument("--steps", type=int, help="Default: 2000 with images, and 200 without.")
  parser.add_argument("--side", type=int, help="Take a crop of this side from each image's middle.")
  parser.add_argument("--dataset", choices=experiment.DATASETS, default="kodak",
                      help="Whose published curves to draw. Default: %(default)s.")
  planned = experiment.plan(**vars(parser.parse_args()))
  print("How this differs from the paper:", *planned.differences(), sep="\n- ", flush=True)

  from tfc_inference.evaluation import paper  # Not before the models, which choose the kernels.
  print("", *paper.reproduce(planned), f"\nThe figures are in {planned.output_dir}.", sep="\n")


if __name__ == "__main__":
  startup.own_process()
  try:
    main()
  except Error as error:
    sys.exit(f"error: {error}")
  except KeyboardInterrupt:
    sys.exit("error: interrupted; run the same command again to go on")
