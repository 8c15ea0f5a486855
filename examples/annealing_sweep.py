"""Plots SGA's cost over steps at three annealing rates: annealing_sweep.py IMAGE [STEPS]"""
import sys

import numpy as np
from matplotlib import pyplot as plt
from PIL import Image

import tfc_inference

model, steps = tfc_inference.load_model("photo-1"), int(sys.argv[2]) if sys.argv[2:] else 2000
image = np.asarray(Image.open(sys.argv[1]).convert("RGB"))[:96, :96]
for rate in (1 / steps, 2 / steps, 4 / steps):  # In 2000 steps: 0.0005, 0.001 and 0.002.
  rows: list[tuple] = []  # Of step, temperature, relaxed cost and true cost.
  tfc_inference.compress(model, image, steps=steps, annealing_rate=rate, annealing_delay=0,
                         callback=lambda *row, rows=rows: rows.append(row))
  plt.plot(*np.transpose(rows)[[0, 3]], label=f"annealing rate {rate:g}")
plt.gca().set(xlabel="Step", ylabel="Estimated bpp + lambda MSE")
plt.legend()
plt.savefig("annealing.png")
