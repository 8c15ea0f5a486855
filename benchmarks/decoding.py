"""The pyramid's decoders side by side: NumPy, C with each set of instructions, and a browser."""

import argparse
import contextlib
import functools
import hashlib
import io
import os
import pathlib
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import common
import numpy as np
from PIL import Image

import tfc_inference
from tfc_inference import native
from tfc_inference.models import folders, loading
from tfc_inference.models.pyramid import decoder, native_decoder
from tfc_inference.networks import arithmetic, numpy_backend
from tfc_inference.viewer import site

# Runs once, and returns the seconds that it took.
Timer = Callable[[], float]
# For each line that it reads, this decodes a file with the package of the working directory.
SERVER = """
import sys, time, tfc_inference
model, data = tfc_inference.load_model(), open(sys.argv[1], "rb").read()
for _ in sys.stdin:
  started = time.process_time()
  tfc_inference.decompress(model, data)
  print(time.process_time() - started, flush=True)
"""
IN_BROWSER = """async (data) => {
  const started = performance.now();
  (await tfci.decode(data)).close();
  return (performance.now() - started) / 1000;
}"""
# Prints the seconds of 10^9 float32 operations, as fused products that never wait for each other.
PEAK = """
#include <stdio.h>
#include <time.h>
typedef float Vector __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
int main(int count, char **arguments) {
  const long rounds = 20000000;
  Vector sums[12], one = (Vector){0} + (float)count;
  for (int i = 0; i < 12; i++) sums[i] = one * (float)i;
  const clock_t started = clock();
  for (long round = 0; round < rounds; round++) {
    for (int i = 0; i < 12; i++) sums[i] = sums[i] * one + one;
  }
  const double seconds = (double)(clock() - started) / CLOCKS_PER_SEC;
  for (int i = 1; i < 12; i++) sums[0] += sums[i];
  printf("%g %g", seconds * 1e9 / (rounds * 12 * 2 * (sizeof one / 4)), sums[0][count]);
}
"""


def timer(function: Callable[[], object]) -> Timer:
  def timed() -> float:
    started = time.process_time()
    function()
    return time.process_time() - started

  return timed


def best_times(timers: dict[str, Timer], runs: int) -> dict[str, float]:
  """They take turns, so that a slow spell of the machine hits them all."""
  times = [[each() for each in timers.values()] for _ in range(runs + 1)]
  return dict(zip(timers, np.min(times[1:], 0), strict=True))


@contextlib.contextmanager
def checkout_timer(checkout: pathlib.Path, path: pathlib.Path) -> Iterator[Timer]:
  with subprocess.Popen([sys.executable, "-c", SERVER, path.resolve()], cwd=checkout, text=True,
                        stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
    def timed() -> float:
      assert server.stdout
      print(file=server.stdin, flush=True)
      return float(server.stdout.readline())

    yield timed


@contextlib.contextmanager
def peak_timer() -> Iterator[Timer]:
  with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["cc", "-O3", "-march=native", "-xc", "-", "-o", f"{folder}/peak"], input=PEAK,
                   text=True, check=True)
    yield lambda: float(subprocess.check_output([f"{folder}/peak"]).split()[0])


@contextlib.contextmanager
def page_for(paths: list[pathlib.Path]) -> Iterator[Any]:
  """Yields a `Page` of tests/chromium.py, with the script and the weights of these files."""
  chromium = runpy.run_path(str(common.ROOT / "tests" / "chromium.py"))
  if not chromium["PATH"]:
    sys.exit("there is no Chromium on the PATH")
  shown = site.Site(loading.Resolver(None), None)
  for path in paths:
    shown.add(site.Item(path.name, str(path)), lambda _: [])
  shown.contents["index.html"] = lambda: b'<script src="tfci/tfci.js"></script>'
  with chromium["serving"](shown.contents) as url, chromium["browser"]() as page:
    page.open(url)
    yield page


def operations(data: bytes) -> float:
  """In the networks' matrix products for this file. One in float64 counts as two in float32."""
  reference, total = decoder.Decoder(folders.read_weights(folders.bundled())), 0

  def counted(function: Callable[..., np.ndarray], depth: Callable[..., int]) -> Any:
    def counting(*arguments: Any) -> np.ndarray:
      nonlocal total
      result = function(*arguments)
      total += 2 * result.size * depth(*arguments) * result.itemsize // 4
      return result

    return counting

  conv = counted(numpy_backend.conv, lambda x, kernel, *_: kernel[..., 0].size)
  of_taps = counted(arithmetic.Integers.conv_of_taps, lambda _, layer, taps, x: len(taps)
                    * layer.inputs)
  file = reference.open(data)
  with (mock.patch.multiple(numpy_backend, conv=conv, exact_conv=conv),
        mock.patch.object(arithmetic.Integers, "conv_of_taps", of_taps)):
    reference.synthesize(reference.decode_latents(file.strings, file.size, file.rate_index),
                         file.rate_index)
  return total


def pillow_timer(pixels: np.ndarray, kind: str, size: int) -> Timer:
  """For Pillow's best file in 4:4:4 that has at most `size` bytes, or else its smallest."""
  for quality in range(95, 0, -5):
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, quality=quality, subsampling="4:4:4")
    if file.tell() <= size:
      break
  return timer(lambda: Image.open(file).load())


def speed(args: argparse.Namespace) -> None:
  """Warm decodes of files of the default model on one core, in CPU time. It needs Linux.

  The browser is timed by the clock, from the bytes to a bitmap.
  """
  os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
  model, reference = tfc_inference.load_model(), decoder.Decoder(
      folders.read_weights(folders.bundled()))
  print("| File | Decoder | ms | Files a second | Share of the float32 peak |")
  for path in args.files:
    data = path.read_bytes()

    def in_c(index: int, data: bytes = data) -> Timer:
      return timer(mock.patch.object(native, "instruction_set", index)(
          lambda: tfc_inference.decompress(model, data)))

    with contextlib.ExitStack() as stack:
      timers = {f"C, {name}": in_c(index)
                for index, name in enumerate(native.extension.instruction_sets())}
      timers["NumPy, no compiler"] = timer(mock.patch.object(native, "extension", None)(
          functools.partial(reference.read, data)))
      if args.checkout:
        timers[str(args.checkout)] = stack.enter_context(checkout_timer(args.checkout, path))
      if args.browser:
        page = stack.enter_context(page_for([path]))
        timers["Chromium"] = functools.partial(page.call, IN_BROWSER, data)
      pixels = tfc_inference.decompress(model, data)
      others = {kind: pillow_timer(pixels, kind, len(data)) for kind in ("AVIF", "JPEG")}
      best = best_times(timers | others | {"peak": stack.enter_context(peak_timer())}, args.runs)
    peak = best.pop("peak")
    at_peak = operations(data) / 1e9 * peak
    for name, seconds in best.items():
      share = f"{at_peak / seconds:.0%} of {1 / peak:.0f} GFLOP/s" if name in timers else ""
      print(f"| {path.name} | {name} | {1000 * seconds:.1f} | {1 / seconds:.1f} | {share} |",
            flush=True)


def symbols(args: argparse.Namespace) -> None:
  """Whether C and a browser find NumPy's symbols, in lossy files of the default model."""
  weights = folders.read_weights(folders.bundled())
  reference, compiled = decoder.Decoder(weights), native_decoder.NativeDecoder(weights)

  def digest(own: decoder.Decoder, data: bytes) -> bytes:
    file = own.open(data)
    y = own.decode_latents(file.strings, file.size, file.rate_index)
    return hashlib.sha256(y.tobytes()).digest()

  files, found = [path.read_bytes() for path in args.files], {}
  for index, name in enumerate(native.extension.instruction_sets()):
    with mock.patch.object(native, "instruction_set", index):
      found[f"C, {name}"] = [digest(compiled, data) for data in files]
  with page_for(args.files) as page:
    found["WebAssembly"] = list(map(page.digest_of_symbols, files))
  with mock.patch.object(native, "extension", None):
    expected = [digest(reference, data) for data in files]
  print("| Decoder | Files with NumPy's symbols |")
  for name, digests in found.items():
    print(f"| {name} | {sum(map(bytes.__eq__, digests, expected))} of {len(files)} |")
  if any(digests != expected for digests in found.values()):
    sys.exit("some symbols differ")


def main() -> None:
  commands = common.Subcommands(__doc__)
  parser = commands.add(speed)
  parser.add_argument("files", nargs="+", type=pathlib.Path)
  parser.add_argument("--checkout", type=pathlib.Path, help="Another, with its own build.")
  parser.add_argument("--runs", type=int, default=9, help="Of each, of which the best counts.")
  parser.add_argument("--browser", action="store_true", help="Time Chromium too.")
  commands.add(symbols).add_argument("files", nargs="+", type=pathlib.Path)
  commands.run()


if __name__ == "__main__":
  main()
