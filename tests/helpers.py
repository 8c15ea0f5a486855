"""Images, processes and paths that several test files use."""

import importlib.util
import io
import os
import pathlib
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter

ROOT = pathlib.Path(__file__).parents[1]
GOLDEN = ROOT / "tests" / "golden"
TINY = str(GOLDEN / "tiny.npz")
TINY_BITS_BACK = str(GOLDEN / "tiny-bits-back.npz")
TINY_PYRAMID = str(GOLDEN / "tiny-pyramid.npz")
TINY_GROWN = str(GOLDEN / "tiny-grown.npz")
SGA = [sys.executable, str(ROOT / "examples" / "sga.py")]
# Tests run side by side, and idle TensorFlow threads spin.
ONE_THREAD = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"}
HAS_TFC = importlib.util.find_spec("tensorflow_compression") is not None
needs_tfc = pytest.mark.skipif(not HAS_TFC, reason="tensorflow-compression is the reference")
needs_compiler = pytest.mark.skipif(
    not importlib.util.find_spec("tfc_inference.native._decoder"),
    reason="this install found no compiler, and so has no C decoder")
OTHER_KERNELS = [
    {"TF_ENABLE_ONEDNN_OPTS": "0"},
    {"TF_ENABLE_ONEDNN_OPTS": "1", "ONEDNN_MAX_CPU_ISA": "SSE41",
     "TF_NUM_INTRAOP_THREADS": "2", "TF_NUM_INTEROP_THREADS": "2"},
]
_NUMPY_CORE = importlib.import_module("numpy._core._multiarray_umath")
OTHER_NUMPY_KERNELS = [{}, {
    "OPENBLAS_CORETYPE": "NEHALEM", "OPENBLAS_NUM_THREADS": "1",
    "NPY_DISABLE_CPU_FEATURES": " ".join(_NUMPY_CORE.__cpu_dispatch__)}]
# All that TFC's script does with a model, where our package cannot be imported.
PLAIN_USER = """
import sys
sys.modules["tfc_inference"] = None
import tensorflow as tf, tensorflow_compression as tfc
model = tf.keras.models.load_model("exported")
dtypes = [spec.dtype for spec in model.decompress.input_signature]
tensors = tfc.PackedTensors(open("ours.tfci", "rb").read()).unpack(dtypes)
tf.io.write_file("theirs.png", tf.image.encode_png(model.decompress(*tensors)))
packed = tfc.PackedTensors()
packed.pack(model.compress(tf.image.decode_image(tf.io.read_file("in.png"), channels=3)))
open("theirs.tfci", "wb").write(packed.string)
try:
  model.decompress(tensors[0], tensors[1] + "x")
except tf.errors.InvalidArgumentError as error:
  print("damaged" in error.message)
"""


def photo(height=64, width=80, seed=0):
  """Soft shapes with a little grain: enough like a photo for a model to code."""
  random = np.random.default_rng(seed)
  corners = random.integers(30, 226, (3, 3, 3), np.uint8)
  image = Image.fromarray(corners).resize((width, height), Image.Resampling.BICUBIC)
  draw = ImageDraw.Draw(image)
  for _ in range(2 + height * width // 600):
    x, y, radius = random.integers(width), random.integers(height), random.integers(3, 16)
    draw.ellipse([x - radius, y - radius, x + radius, y + radius],
                 tuple(random.integers(20, 236, 3).tolist()))
  pixels = np.asarray(image.filter(ImageFilter.GaussianBlur(1))).astype(float)
  return np.clip(pixels + random.normal(0, 2, pixels.shape), 0, 255).astype(np.uint8)


def tinted(height=64, width=160):
  """A photo whose shapes lie along one colour on the left, and along another on the right."""
  shades = photo(height, width, 1)[..., 1:2] - 128.
  across = np.linspace(0, 1, width)[:, None]
  return np.uint8(128 + shades * ((1 - across) * [1, .9, -.2] + across * [.3, .9, .9]))


def page(height=96, width=128):
  """Lines of smoothed text in two colours."""
  image = Image.new("RGB", (width, height), (250, 248, 240))
  words = np.random.default_rng(0).choice(list("etaoinshrdlu  "), (height // 14, width // 4))
  for row, letters in enumerate(words):
    ImageDraw.Draw(image).text((3, 14 * row), "".join(letters), (20, 20, 160 * (row % 2)))
  return np.array(image)


def save_photos(folder, count, height=64, width=80):
  folder.mkdir(parents=True, exist_ok=True)
  for seed in range(count):
    Image.fromarray(photo(height, width, seed)).save(folder / f"{seed}.png")
  return str(folder / "*.png")


def pixels_of(path):
  return np.asarray(Image.open(path))


def numpy_decoder(model):
  """The reference, where the model's `receiver` may be the C decoder."""
  from tfc_inference.models import table
  return table.module(model.weights.config.family, "decoder").Decoder(model.weights)


def encoded(image, kind, **options):
  output = io.BytesIO()
  image.save(output, kind, **options)
  return output.getvalue()


def mse(a, b):
  return np.mean((a.astype(float) - b) ** 2)


def distance(a, b):
  assert a.shape == b.shape
  return np.abs(a.astype(int) - b).max()


def psnr(a, b):
  return 10 * np.log10(255 ** 2 / max(mse(a, b), 1e-10))


def cost(image, data, decoded, lmbda):
  return 8 * len(data) / (image.shape[0] * image.shape[1]) + lmbda * mse(image, decoded)


def costs_before_and_after(model, image, method, steps, lmbda=.01, **others):
  """Of the files of the first and the searched latents, even if `compress` would drop the last."""
  from tfc_inference import options
  from tfc_inference.encoder import encode
  from tfc_inference.images import pictures
  coding = encode.Encoder.of(model, options.Options(method=method, steps=steps, **others))
  encoder = coding.for_image(pictures.Picture(image))
  rate_index, lambdas = encoder.rate_index(lmbda), encoder.lambdas(lmbda)
  first = encoder.analyze(rate_index)
  return [encoder.code(latents, rate_index).cost(lambdas) for latents in (
      first, coding.new_search().refine(encoder.problem(rate_index, lambdas), first))]


def environment(**changes):
  """A user's, without what the tests' own process has set for TensorFlow."""
  own = {name: value for name, value in os.environ.items()
         if not name.startswith(("TF_", "TF2_", "PYTHONPATH", "PYTHONSAFEPATH"))}
  # Under Bazel the package is not installed.
  paths = os.pathsep.join(filter(None, [changes.get("PYTHONPATH"), str(ROOT)]))
  return own | ONE_THREAD | changes | {"PYTHONPATH": paths}


def run(command, cwd=None, status=0, **env):
  result = subprocess.run([str(part) for part in command], capture_output=True, text=True,
                          cwd=cwd, env=environment(**env), timeout=400)
  assert result.returncode == status, result.stderr
  return result


def kill_when(command, condition):
  """Starts `command`, and kills it as soon as `condition()` holds."""
  process = subprocess.Popen([str(part) for part in command], env=environment())
  try:
    while not condition():
      assert process.poll() is None, "it ended before it could be killed"
      time.sleep(.005)
  finally:
    process.kill()
  assert process.wait() != 0
