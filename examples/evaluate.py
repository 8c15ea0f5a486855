"""Measures methods and classical codecs on real files. See --help."""

import pathlib
import sys

# Lets a checkout run without being installed.
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))

from tfc_inference.cli import main

if __name__ == "__main__":
  sys.argv.insert(1, "evaluate")
  main.main()
