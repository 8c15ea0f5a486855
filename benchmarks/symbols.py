"""Checks that files decode to the same symbols on both backends, and under other kernels."""

import argparse
import hashlib
import importlib
import os
import pathlib
import subprocess
import sys
import tempfile
from typing import Any

import common
import numpy as np

import tfc_inference
from tfc_inference.models import folders, loading, table

KERNELS = {
    "TensorFlow, no oneDNN": {"TF_ENABLE_ONEDNN_OPTS": "0"},
    "TensorFlow, oneDNN": {"TF_ENABLE_ONEDNN_OPTS": "1"},
    "TensorFlow, SSE4.1": {"TF_ENABLE_ONEDNN_OPTS": "1", "ONEDNN_MAX_CPU_ISA": "SSE41"},
    "TensorFlow, one thread": {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"},
    "NumPy": {},
    "NumPy, one thread": {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
    "NumPy, no wide instructions": {
        "OPENBLAS_CORETYPE": "NEHALEM", "NPY_DISABLE_CPU_FEATURES": " ".join(
            importlib.import_module("numpy._core._multiarray_umath").__cpu_dispatch__)}}


def digest(decoder: Any, data: bytes) -> str:
  file = decoder.open(data)
  arguments = file.strings, file.size, file.rate_index
  with decoder.backend.coding(file.size[0] * file.size[1]):
    symbols = (decoder.decode_strings(*arguments)[:2] if hasattr(decoder, "decode_strings")
               else [decoder.decode_latents(*arguments)])
  return hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in symbols)).hexdigest()


def decoder_on(backend: str, name: str) -> Any:
  if backend == "NumPy":
    source = folders.read_weights(folders.weights_path(name) or "")
    return table.module(source.config.family, "decoder").Decoder(source)
  model: Any = loading.load(name)
  return model.decoder


def main() -> None:
  parser = argparse.ArgumentParser(description=__doc__)
  parser.add_argument("files", nargs="+", type=pathlib.Path, help="Images.")
  parser.add_argument("--models", nargs="+", default=folders.bundled_names())
  parser.add_argument("--steps", type=int, default=0, help="Of refinement.")
  parser.add_argument("--as_receiver", help=argparse.SUPPRESS)
  args = parser.parse_args()
  if args.as_receiver:
    decoder = decoder_on(args.as_receiver, *args.models)
    print(*(digest(decoder, path.read_bytes()) for path in args.files))
    return
  print("| Model | Decoder | Files with the sender's symbols |")
  for name in args.models:
    model: Any = loading.load(name)
    with tempfile.TemporaryDirectory() as folder:
      paths, expected = [pathlib.Path(folder, str(n)) for n in range(len(args.files))], []
      for index, (image, path) in enumerate(zip(args.files, paths, strict=True)):
        path.write_bytes(tfc_inference.compress(
            model, common.read_rgb(image), lmbda=model.lambdas[index % len(model.lambdas)],
            steps=args.steps, method=None if args.steps else "none"))
        expected.append(digest(model.decoder, path.read_bytes()))
      for label, kernels in KERNELS.items():
        command = [sys.executable, __file__, *map(str, paths), "--models", name,
                   "--as_receiver", label.partition(",")[0]]
        found = subprocess.run(command, env=os.environ | kernels, stdout=subprocess.PIPE, text=True,
                               check=True).stdout.split()
        print(f"| {name} | {label} | {sum(map(str.__eq__, found, expected))} of {len(paths)} |",
              flush=True)


if __name__ == "__main__":
  main()
