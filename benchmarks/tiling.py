"""What tiles cost: in time per pixel of a step, and in rate-distortion cost."""

import argparse
import time

import numpy as np

from tfc_inference import loading, options
from tfc_inference.imaging import images, pictures


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("image", help="Of at most 1024 pixels a side, such as Kodak's.")
  small = images.read(parser.parse_args().image).rgb
  model = loading.load_model()
  from tfc_inference.encoding import encoder
  from tfc_inference.layers import tiles

  coding, setting = encoder.Encoder(model, options.Options(preset="fast")), model.setting(.01)
  large = np.pad(small, [(0, 3000 - small.shape[0]), (0, 4000 - small.shape[1]), (0, 0)], "wrap")
  for rgb, steps in ((small, 20), (large, 3)):
    bench = coding.workbench([pictures.Picture(rgb)])
    latents = bench.analyze(setting)
    bench.refine(latents, setting, .01, 1)
    started = time.perf_counter()
    bench.refine(latents, setting, .01, steps)
    seconds = (time.perf_counter() - started) / steps / (rgb.size / 3e6)
    print(f"{rgb.shape[1]}x{rgb.shape[0]}: {seconds:.3f} s a step and megapixel")
  for side in (tiles.SIDE, 384):
    tiles.SIDE = side
    cost = coding.encode([pictures.Picture(small)])[0].cost(.01)
    print(f"{len(tiles.boxes(*small.shape[:2]))} tile(s): cost {cost:.4f}")


if __name__ == "__main__":
  main()
