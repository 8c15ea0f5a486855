"""Sets a new relaxation of rounding beside SGA, on a real model. See docs/paper.md."""

import argparse
import pathlib
import sys
from typing import Any

import numpy as np
from PIL import Image

# Lets a checkout run without being installed.
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))

import tfc_inference


def ramp(values: Any, temperature: Any, noise: Any) -> Any:
  """Stochastic rounding through a smooth step, whose threshold wanders less as it cools."""
  import tensorflow as tf  # Not before `load_model`, which chooses TensorFlow's kernels.
  threshold = .5 + temperature * (noise.uniform(values) - .5)
  below = tf.floor(values)
  return below + tf.sigmoid(2 * (values - below - threshold) / temperature)


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("image")
  parser.add_argument("--model_path", help="Default: the bundled model.")
  parser.add_argument("--lambda", type=float, dest="lmbda", default=.01)
  parser.add_argument("--steps", type=int, default=300, help="The paper takes 2000.")
  parser.add_argument("--side", type=int, default=128, help="Of the crop from the middle.")
  args = parser.parse_args()

  model = tfc_inference.load_model(args.model_path)
  image = np.asarray(Image.open(args.image).convert("RGB"))
  top, left = (max(length - args.side, 0) // 2 for length in image.shape[:2])
  image = image[top:top + args.side, left:left + args.side]

  print("method  bytes  PSNR (dB)  bpp + lambda MSE")
  methods: dict[str, Any] = {"none": "none", "sga": "sga", "ramp": ramp}
  for name, method in methods.items():
    data = tfc_inference.compress(model, image, lmbda=args.lmbda, method=method, steps=args.steps)
    mse = np.mean(np.square(tfc_inference.decompress(model, data) - image.astype(float)))
    psnr = 10 * np.log10(255 ** 2 / mse) if mse else np.inf
    cost = 8 * len(data) / image[..., 0].size + args.lmbda * mse
    print(f"{name:6} {len(data):6} {psnr:10.2f} {cost:17.4f}")


if __name__ == "__main__":
  try:
    main()
  except (tfc_inference.Error, OSError) as error:
    sys.exit(f"error: {error}")
