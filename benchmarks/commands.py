"""The time and memory of whole commands, start-up included. It needs Linux."""

import argparse
import contextlib
import io
import math
import os
import pathlib
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent import futures

import common
import numpy as np
import psutil
from PIL import Image

from tfc_inference.images import metrics

ENVIRONMENT = os.environ | {"TF_CPP_MIN_LOG_LEVEL": "3", "PYTHONPATH": str(common.ROOT)}
# What a user of AVIF runs for the same jobs.
TO_AVIF = """
import pathlib, sys, numpy, PIL.Image
from tfc_inference.evaluation import classical
name, source, target = sys.argv[1:]
pathlib.Path(target).write_bytes(classical.encode(name, numpy.asarray(PIL.Image.open(source)), 4))
"""
TO_PNG = "import sys, PIL.Image as i; i.open(sys.argv[1]).save(sys.argv[2], compress_level=2)"
# sga.py beside a device that takes a GPU's batches, and whose search takes no time.
ENDLESSLY_FAST = """
from tfc_inference.system import startup
startup.prefer_onednn()
from tfc_inference.batch import run
from tfc_inference.cli import main
from tfc_inference.search import tiled
from tfc_inference.tf_runtime import devices
devices.may_use_gpu = lambda device: True
devices.choose = lambda *flags: [devices.for_gpu(devices.CPU, True)] * 2
run._startable = lambda jobs, todo: jobs
tiled.refine = lambda model, config, device, problem, latents, *others: latents
main.main()
"""
# How many times as long the current stack may take as the one with TFC.
COMPRESS_LIMIT, SMALL_DECOMPRESS_LIMIT, LARGE_DECOMPRESS_LIMIT = 1.1, 1.3, 2.


def sga(*arguments: object, checkout: pathlib.Path = common.ROOT,
        python: str = sys.executable) -> list[str]:
  """Returns the command that runs a checkout's sga.py, which imports that checkout's package."""
  return [python, str(checkout / "examples" / "sga.py"), *map(str, arguments)]


def steps_flag(args: argparse.Namespace) -> list[str]:
  return [] if args.steps is None else [f"--steps={args.steps}"]


def run(command: Sequence[str], core_count: int | None = None) -> tuple[float, float]:
  """Returns the seconds and the peak gigabytes of a process, on that many cores or on all."""
  allowed = sorted(os.sched_getaffinity(0))[:core_count]
  started = time.perf_counter()
  process = subprocess.Popen(command, env=ENVIRONMENT,
                             preexec_fn=lambda: os.sched_setaffinity(0, allowed))
  _, status, usage = os.wait4(process.pid, 0)
  if status:
    sys.exit(f"failed: {command}")
  return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def medians(commands: Iterable[Sequence[str]], runs: int) -> np.ndarray:
  """Returns `[commands, 2]`: the median seconds and gigabytes of each."""
  # The commands take turns, so that a slow spell of the machine hits them all.
  listed = list(commands)
  return np.median([[run(command) for command in listed] for _ in range(runs)], 0)


def mosaic(paths: list[str], megapixels: float) -> Image.Image:
  """A large 4:3 image with the detail of real photos."""
  height, width = (round(side * (megapixels / 12) ** .5) for side in (3000, 4000))
  canvas = Image.new("RGB", (width, height))
  places = ((x, y) for y in range(0, height, 512) for x in range(0, width, 512))
  for index, place in enumerate(places):
    canvas.paste(Image.open(paths[index % len(paths)]).crop((0, 0, 512, 512)), place)
  return canvas


def compress(args: argparse.Namespace) -> None:
  """One image and larger mosaics, beside AVIF."""
  images = [Image.open(args.images[0]).convert("RGB"),
            *(mosaic(args.images, size) for size in args.megapixels)]
  ours = ["compress", *steps_flag(args)]
  print("| Pixels | Encoder | Time | Memory | Bits per pixel | PSNR |")
  with tempfile.TemporaryDirectory() as folder:
    path = f"{folder}/image.bmp"
    for image in images:
      image.save(path)
      is_small = image is images[0]
      commands = {flags or "No flag": sga(*ours, *flags.split()) for flags in args.flags}
      commands |= {name: [sys.executable, "-c", TO_AVIF, name] for name in args.peers if is_small}
      if args.checkout:
        commands[str(args.checkout)] = sga(*ours, checkout=args.checkout)
      files = {name: f"{folder}/{image.width}-{index}" for index, name in enumerate(commands)}
      found = medians(([*command, path, files[name]] for name, command in commands.items()),
                      args.runs if is_small else 1)
      for name, (seconds, memory) in zip(commands, found, strict=True):
        coded = decoded = files[name]
        if TO_AVIF not in commands[name]:
          run(sga("decompress", coded, decoded := coded + ".png"))
        bpp = 8 * os.path.getsize(coded) / (image.width * image.height)
        psnr = metrics.psnr(metrics.mse(common.read_rgb(path), common.read_rgb(decoded)))
        print(f"| {image.width}x{image.height} | {name} | {seconds:.1f} s | {memory:.2f} GB | "
              f"{bpp:.4f} | {psnr:.2f} dB |", flush=True)


def avif_of_size(png: pathlib.Path, size: int) -> bytes:
  """Returns about the best AVIF file of the image that has at most `size` bytes."""
  image = Image.open(png)

  def coded(quality: int) -> bytes:
    image.save(output := io.BytesIO(), "AVIF", quality=quality, subsampling="4:4:4", speed=9)
    return output.getvalue()

  lowest, highest = 0, 100
  while highest - lowest > 4:
    middle = (lowest + highest) // 2
    lowest, highest = (middle, highest) if len(coded(middle)) <= size else (lowest, middle)
  return coded(lowest)


def decompress(args: argparse.Namespace) -> None:
  """From a file to a PNG, beside AVIF of about the same size."""
  print("| Pixels | Reader | Seconds | Memory |")
  for path in args.files:
    with tempfile.TemporaryDirectory() as folder:
      png, avif = pathlib.Path(folder, "a.png"), pathlib.Path(folder, "a.avif")
      commands = {"`decompress`": sga("decompress", path, png)}
      run(commands["`decompress`"])
      # A child's peak memory starts at its parent's, so this process must stay small.
      with Image.open(png) as image, futures.ProcessPoolExecutor(1) as pool:
        avif.write_bytes(pool.submit(avif_of_size, png, path.stat().st_size).result())
      if args.checkout:
        commands[str(args.checkout)] = sga("decompress", path, png, checkout=args.checkout)
      commands["AVIF"] = [sys.executable, "-c", TO_PNG, str(avif), str(png)]
      found = medians(commands.values(), args.runs)
    for name, (seconds, memory) in zip(commands, found, strict=True):
      print(f"| {image.width}x{image.height} | {name} | {seconds:.2f} | {1000 * memory:.0f} MB |",
            flush=True)


def stacks(args: argparse.Namespace) -> None:
  """The stack with TFC beside the current one. It fails if that is much slower."""
  pythons = args.tfc_python, args.current_python
  model = ["--model_path", args.model_path] if args.model_path else []
  image, is_too_slow = mosaic(args.images, args.megapixels), False
  with tempfile.TemporaryDirectory() as folder:
    small, large = f"{folder}/small.bmp", f"{folder}/large.bmp"
    Image.open(args.images[0]).convert("RGB").save(small)
    image.save(large)
    # These also bring both stacks into the disk's cache.
    for python, path in zip(pythons, (large, small), strict=True):
      run(sga(*model, "compress", path, "--steps=0", python=python))
    print("| Command | With TFC | Current | Ratio | Limit |")
    for title, arguments, limit in (
        ("compress, small", ["compress", small, "--metric=mse", *steps_flag(args)],
         COMPRESS_LIMIT),
        ("decompress, small", ["decompress", small + ".tfci"], SMALL_DECOMPRESS_LIMIT),
        (f"decompress, {image.width}x{image.height}", ["decompress", large + ".tfci"],
         LARGE_DECOMPRESS_LIMIT)):
      with_tfc, current = medians(
          (sga(*model, *arguments, python=python) for python in pythons), args.runs)[:, 0]
      print(f"| {title} | {with_tfc:.1f} s | {current:.1f} s | {current / with_tfc:.2f} | "
            f"{limit} |", flush=True)
      is_too_slow |= current > limit * with_tfc
  if is_too_slow:
    sys.exit("the current stack is slower than a limit allows")


def cores(args: argparse.Namespace) -> None:
  """One core beside all, for one large image and for a batch."""
  count, large = len(os.sched_getaffinity(0)), mosaic(args.images, args.megapixels)
  print(f"| Job | One core | {count} cores | Times faster |")
  with tempfile.TemporaryDirectory() as folder:
    large.save(f"{folder}/large.bmp")
    os.mkdir(f"{folder}/small")
    for path in args.images:
      shutil.copy(path, f"{folder}/small")
    for title, pattern in ((f"{large.width}x{large.height}", "large.bmp"),
                           (f"{len(args.images)} images", "small/*")):
      job = sga("compress", "--input_glob", f"{folder}/{pattern}", "--metric=mse",
                *steps_flag(args))
      one, every = (run([*job, "--output_dir", tempfile.mkdtemp(dir=folder)], allowed)[0]
                    for allowed in (1, count))
      print(f"| {title} | {one:.0f} s | {every:.0f} s | {one / every:.2f} |", flush=True)


def job_usage(command: Sequence[str], core_count: int | None = None) -> str:
  """Returns a line with the CPU time and peak memory of all a job's processes, and its output."""
  before, peak = resource.getrusage(resource.RUSAGE_CHILDREN), 0
  job = psutil.Popen(command, env=ENVIRONMENT, text=True, stdout=subprocess.PIPE,
                     stderr=subprocess.DEVNULL)
  job.cpu_affinity(job.cpu_affinity()[:core_count])
  while job.poll() is None:
    with contextlib.suppress(psutil.NoSuchProcess):
      peak = max(peak, sum(each.memory_info().rss for each in [job, *job.children(True)]))
    time.sleep(.5)
  if job.returncode:
    sys.exit(f"failed: {command}")
  after = resource.getrusage(resource.RUSAGE_CHILDREN)
  seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
  return f"{seconds:.0f} CPU seconds, {peak / 1e6:.0f} MB. {job.stdout.read().strip()}"


def batch(args: argparse.Namespace) -> None:
  """A job on a folder of tiny files, and on ten times as many."""
  model, random = ["--model_path", args.model_path], np.random.default_rng(0)
  for count in args.files:
    with tempfile.TemporaryDirectory() as folder:
      for index in range(count):
        path = pathlib.Path(folder, "in", str(index // 1000), f"{index % 1000}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(100, 156, (16, 16, 3), np.uint8)).save(path)
      jobs = [["compress", f"{folder}/in", "--output_dir", f"{folder}/out", "--steps", "0"],
              ["decompress", f"{folder}/out", "--output_dir", f"{folder}/back"]]
      for job in jobs[:1 + args.decompress]:
        print(f"{job[0]}, {count} files: {job_usage(sga(*model, *job))}", flush=True)


def host(args: argparse.Namespace) -> None:
  """A GPU job's pace and the host's work, with a search that takes no time."""
  megapixels = sum(math.prod(Image.open(path).size) for path in args.images) / 1e6
  for jobs in args.jobs:
    with tempfile.TemporaryDirectory() as folder:
      os.mkdir(f"{folder}/in")
      for path in args.images:
        shutil.copy(path, f"{folder}/in")
      print(f"--jobs {jobs}, {megapixels:.1f} megapixels:", job_usage([
          sys.executable, "-c", ENDLESSLY_FAST, "compress", f"{folder}/in", "--output_dir",
          f"{folder}/out", f"--jobs={jobs}", f"--metric={args.metric}"], jobs), flush=True)


def main() -> None:
  benchmarks = common.Subcommands(__doc__)
  images_help = "Mosaics are made of their top left 512x512 pixels."
  steps_help = "Default: as for compress."
  checkout_help = "Another checkout, to run side by side."
  runs_help = "A figure is the median of this many."

  parser = benchmarks.add(compress)
  parser.add_argument("images", nargs="+", help=f"The first is the small case. {images_help}")
  parser.add_argument("--megapixels", type=float, nargs="*", default=[1, 12])
  parser.add_argument("--runs", type=int, default=3, help="Of the small case, for a median.")
  parser.add_argument("--flags", nargs="+", help="Each is one command's.",
                      default=["", "--metric mse", "--metric mse --preset fast"])
  parser.add_argument("--peers", nargs="*", default=["avif"], choices=["avif", "avif_slowest"])
  parser.add_argument("--steps", type=int, help=steps_help)
  parser.add_argument("--checkout", type=pathlib.Path, help=checkout_help)

  parser = benchmarks.add(decompress)
  parser.add_argument("files", nargs="+", type=pathlib.Path, help="Of a bundled model.")
  parser.add_argument("--runs", type=int, default=5, help=runs_help)
  parser.add_argument("--checkout", type=pathlib.Path, help=checkout_help)

  parser = benchmarks.add(stacks)
  parser.add_argument("tfc_python", help="An interpreter that has tensorflow-compression.")
  parser.add_argument("current_python", help="One that has current TensorFlow.")
  parser.add_argument("images", nargs="+", help=f"The first is the small case. {images_help}")
  parser.add_argument("--megapixels", type=float, default=12, help="Of the large case.")
  parser.add_argument("--runs", type=int, default=5, help=runs_help)
  parser.add_argument("--steps", type=int, help=steps_help)
  parser.add_argument("--model_path")

  parser = benchmarks.add(cores)
  parser.add_argument("images", nargs="+", help=f"The batch. {images_help}")
  parser.add_argument("--megapixels", type=float, default=3, help="Of the large image.")
  parser.add_argument("--steps", type=int, help=steps_help)

  parser = benchmarks.add(host)
  parser.add_argument("images", nargs="+")
  parser.add_argument("--jobs", type=int, nargs="+", default=[1, 2], help="Each gets one core.")
  parser.add_argument("--metric", default="mse")

  parser = benchmarks.add(batch)
  parser.add_argument("--files", type=int, nargs="+", default=[2000, 20000])
  parser.add_argument("--model_path", default="pyramid-2")
  parser.add_argument("--decompress", action="store_true", help="Time the way back too.")
  benchmarks.run()


if __name__ == "__main__":
  main()
