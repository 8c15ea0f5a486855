"""Packaging. The version check is plain Python, so that any Python can run it."""

import sys

if not (3, 10) <= sys.version_info[:2] <= (3, 11):
  sys.exit("tfc-inference needs Python 3.10 or 3.11, and this is Python "
           + sys.version.split()[0] + ". tensorflow-compression has no release for a "
           "newer one. Make an environment with: python3.11 -m venv .venv")

import pathlib

import setuptools

# What tensorflow[and-cuda] 2.14 asks for, but TensorRT, which does not resolve.
CUDA = [
    "nvidia-cublas-cu11==11.11.3.6",
    "nvidia-cuda-cupti-cu11==11.8.87",
    "nvidia-cuda-nvcc-cu11==11.8.89",
    "nvidia-cuda-runtime-cu11==11.8.89",
    "nvidia-cudnn-cu11==8.7.0.84",
    "nvidia-cufft-cu11==10.9.0.58",
    "nvidia-curand-cu11==10.3.0.86",
    "nvidia-cusolver-cu11==11.4.1.48",
    "nvidia-cusparse-cu11==11.7.5.86",
    "nvidia-nccl-cu11==2.16.5",
]
BEAM = ["apache-beam>=2.60"]
EVALUATE = ["bjontegaard>=1.3", "matplotlib>=3.7", "scipy"]

setuptools.setup(
    name="tfc-inference",
    version="0.1.0",
    description="Better inference for learned image codecs, on tensorflow-compression",
    long_description=pathlib.Path(__file__).with_name("README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10,<3.12",
    packages=setuptools.find_packages(include=["tfc_inference*"]),
    package_data={"tfc_inference": ["py.typed", "storage/bundled/*.npz",
                                    "evaluation/*.csv"]},
    install_requires=[
        "absl-py>=1.0",
        # Its output may change between minor versions, and files depend on it.
        "constriction~=0.5.0",
        "numpy>=1.23.5,<2",
        "pillow>=11.3",
        "protobuf>=3.20.3,<5",
        "tensorflow~=2.14.0",
        "tensorflow-compression~=2.14.1",
        "tensorflow-probability~=0.22.1",
        "tqdm>=4.60",
    ],
    extras_require={
        "beam": BEAM,
        "clic": ["tensorflow-datasets==4.9.4", "tensorflow-metadata<1.17",
                 "importlib-resources"],
        "evaluate": EVALUATE,
        "gpu": CUDA,
        "test": ["hypothesis", "pytest", "pytest-xdist", "setuptools>=70.1",
                 *BEAM, *EVALUATE],
        "lint": ["mypy", "ruff", "types-protobuf", "types-setuptools", "types-tqdm"],
    },
    entry_points={"console_scripts": ["tfc-inference = tfc_inference.cli.main:main"]},
)
