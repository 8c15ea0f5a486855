"""The same package for people who only read files: without TensorFlow, and with no compiler."""

import pathlib
import runpy

import setuptools

whole = runpy.run_path(str(pathlib.Path(__file__).resolve().parents[1] / "setup.py"))
setuptools.setup(
    name="tfc-inference-reader", description="Reads the files of tfc-inference without TensorFlow",
    package_dir={"tfc_inference": "../tfc_inference"}, install_requires=whole["TO_READ"],
    ext_modules=whole["compiled"](".."), **whole["SHARED"])
