"""Packaging. The version check is plain Python, so that any Python can run it."""

import sys

if not (3, 10) <= sys.version_info[:2] <= (3, 14):
  sys.exit("tfc-inference needs Python 3.10 to 3.14, and this is Python "
           + sys.version.split()[0] + ". Make an environment with one of those, for example: "
           "python3.13 -m venv .venv")

import glob
import pathlib
import re
from typing import Any

import setuptools

# Where tensorflow-compression has wheels, and where it has none. See docs/guide.md.
WITH_TFC = 'python_version < "3.12" and platform_machine == "x86_64" and sys_platform != "win32"'
WITHOUT_TFC = 'python_version >= "3.12" or platform_machine != "x86_64" or sys_platform == "win32"'
HAS_CUDA = 'sys_platform == "linux" and platform_machine == "x86_64"'
HAS_CONSTRICTION = 'sys_platform != "linux" or platform_machine == "x86_64"'
CURRENT_TENSORFLOW = "~=2.22.0"


def where(markers: "list[str]", *requirements: str) -> "list[str]":
  condition = " and ".join("(" + marker + ")" for marker in markers)
  return [requirement + "; " + condition for requirement in requirements]


# What tensorflow[and-cuda] 2.14 asks for, without TensorRT, which does not resolve, and with
# NVRTC, which cuDNN needs. Its cuDNN, 8.7, asks for a `libnvrtc.so` that no wheel has, and aborts.
CUDA_11 = [
    "nvidia-cublas-cu11==11.11.3.6",
    "nvidia-cuda-cupti-cu11==11.8.87",
    "nvidia-cuda-nvcc-cu11==11.8.89",
    "nvidia-cuda-nvrtc-cu11==11.8.89",
    "nvidia-cuda-runtime-cu11==11.8.89",
    "nvidia-cudnn-cu11==8.9.6.50",
    "nvidia-cufft-cu11==10.9.0.58",
    "nvidia-curand-cu11==10.3.0.86",
    "nvidia-cusolver-cu11==11.4.1.48",
    "nvidia-cusparse-cu11==11.7.5.86",
    "nvidia-nccl-cu11==2.16.5",
]
BEAM = ["apache-beam>=2.60"]
FORMATS = ["pillow-heif>=1.8.1", "rawpy>=0.25"]
EVALUATE = ["bjontegaard>=1.3", "matplotlib>=3.7", "scipy"]

# All that reading files takes. Each has wheels for every platform, or is plain Python. Decoding is
# exact in any version, so none has an upper bound.
TO_READ = [
    "absl-py>=1.0",
    "filelock>=3.12",
    "numpy>=1.23.5",
    "pillow>=11.3",
    "protobuf>=3.20.3",
    "psutil>=5.9",
    "threadpoolctl>=3.8",
    "tqdm>=4.60",
]
# For GCC and Clang. Without the first two, loops stay scalar and products are not fused.
C_FLAGS = ["-fno-trapping-math", "-ffp-contract=fast", "-O3", "-g0", "-fvisibility=hidden",
           "-pthread"]
ROOT = pathlib.Path(__file__).resolve().parent
# Read as text, since the package's requirements are not installed yet.
VERSION, = re.findall(r'(?m)^__version__ = "(.+)"$',
                      (ROOT / "tfc_inference" / "__init__.py").read_text("utf-8"))
# What this distribution shares with the one in reader/.
SHARED: "dict[str, Any]" = {
    "version": VERSION,
    "long_description": (ROOT / "README.md").read_text("utf-8"),
    "long_description_content_type": "text/markdown",
    "license": "Apache-2.0",
    "python_requires": ">=3.10,<3.15",
    "packages": setuptools.find_packages(str(ROOT), include=["tfc_inference*"]),
    "package_data": {"tfc_inference": ["py.typed", "models/bundled/*.npz", "*/*.csv",
                                       "viewer/static/*"]},
    "entry_points": {"console_scripts": ["tfc-inference = tfc_inference.cli.main:main"]},
}
WHOLE: "dict[str, Any]" = {
    "name": "tfc-inference",
    "description": "Better inference for learned image codecs, on tensorflow-compression",
    "install_requires": [
        *TO_READ,
        "imagecodecs>=2025.3.30",
        "tifffile>=2025.5.10",
        # Files depend on what these write.
        "pillow<14",
        *where([HAS_CONSTRICTION], "constriction~=0.5.0"),
        # TensorFlow loads these as it is imported, and sets them no upper bound of its own.
        "absl-py<3",
        "gast<0.8",
        *where([WITH_TFC], "h5py<4", "numpy<2", "tensorflow~=2.14.0",
               "tensorflow-compression~=2.14.1", "tensorflow-probability~=0.22.1"),
        *where([WITHOUT_TFC], "keras<4", "ml-dtypes<0.8", "numpy<2.6", "wrapt<3",
               "tensorboard" + CURRENT_TENSORFLOW, "tensorflow" + CURRENT_TENSORFLOW,
               "tf-keras" + CURRENT_TENSORFLOW, "tensorflow-probability~=0.25.0"),
        # tensorflow-probability imports distutils, which only setuptools still has.
        *where(['python_version >= "3.12"'], "setuptools<85"),
    ],
    "extras_require": {
        "beam": BEAM,
        "clic": ["importlib-resources",
                 *where([WITH_TFC], "tensorflow-datasets==4.9.4", "tensorflow-metadata<1.17"),
                 *where([WITHOUT_TFC], "tensorflow-datasets>=4.9.9")],
        "evaluate": EVALUATE,
        "formats": FORMATS,
        "gpu": [*where([HAS_CUDA, WITH_TFC], *CUDA_11),
                *where([HAS_CUDA, WITHOUT_TFC], "tensorflow[and-cuda]" + CURRENT_TENSORFLOW)],
        "learned-scores": [*EVALUATE, "DISTS-pytorch", "huggingface-hub", "lpips>=0.1.4",
                           "safetensors", "torch>=2", "torchvision"],
        "test": ["hypothesis", "psd-tools", "pytest", "pytest-xdist>=3.8", "setuptools>=70.1",
                 *BEAM, *EVALUATE, *FORMATS],
        "lint": ["mypy", "ruff", "types-protobuf", "types-psutil", "types-setuptools",
                 "types-tqdm"],
    },
}


def compiled(root: str) -> "list[setuptools.Extension]":
  """The C decoder. It is optional: where it does not build, NumPy takes its place."""
  def files(pattern: str) -> "list[str]":
    return sorted(glob.glob(root + "/tfc_inference/native/" + pattern))

  return [setuptools.Extension("tfc_inference.native._decoder", files("*.c"), depends=files("*.h"),
                               extra_compile_args=C_FLAGS, extra_link_args=["-pthread"],
                               optional=True)]


if __name__ == "__main__":
  setuptools.setup(**SHARED, **WHOLE, ext_modules=compiled("."))
