"""Most of these need the `gpu` extra, but no GPU: `.ci/run gpu` runs them."""

import ctypes
import importlib.util
import pathlib
import re

import helpers
import pytest
import tensorflow as tf

from tfc_inference.tf_runtime import gpu_trial

WHEELS = pathlib.Path(tf.__file__).parents[1] / "nvidia"
needs_extra = pytest.mark.skipif(not (WHEELS / "cudnn").exists(), reason="needs the gpu extra")


def test_libraries_are_loaded_by_path_and_one_that_fails_is_passed_over(tmp_path, monkeypatch):
  def refuse(path):
    tried.append(pathlib.Path(path).name)
    raise OSError

  tried = []
  for name in ("cuda_nvrtc/lib/libnvrtc.so.12", "cuda_cupti/lib/libcupti.so.12"):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).touch()
  spec = importlib.util.spec_from_loader("nvidia", None, is_package=True)
  spec.submodule_search_locations.append(str(tmp_path))
  monkeypatch.setattr(importlib.util, "find_spec", {"nvidia": spec}.get)
  monkeypatch.setattr(ctypes, "CDLL", refuse)
  gpu_trial.load_cuda_libraries()
  assert tried == ["libnvrtc.so.12", "libcupti.so.12"]


def first_word(library, symbol):
  """Calls a C++ function that writes to its first argument: its result, or its object."""
  words = (ctypes.c_uint64 * 64)()
  ctypes.CDLL(str(library))[symbol](words, 0)
  return words[0]


@needs_extra
def test_tensorflows_own_loader_finds_each_library_in_the_wheels():
  gpu_trial.load_cuda_libraries()
  names = ["CudaRuntime", "Cublas", "CublasLt", "Cudnn", "Cufft", "Cusolver", "Cusparse", "Cupti"]
  names += [] if helpers.HAS_TFC else ["Nccl", "Nvrtc", "Nvshmem"]
  framework = pathlib.Path(tf.__file__).with_name("libtensorflow_framework.so.2")
  for function in (f"Get{name}DsoHandle" for name in names):
    status = first_word(framework, f"_ZN3tsl8internal9DsoLoader{len(function)}{function}Ev")
    assert status == (0 if helpers.HAS_TFC else 1), function  # How each Abseil says "OK".
  loaded = re.findall(r"/\S*/lib(?:cu(?!da\.|rl)|nv(?!idia)|nccl)[^/\s]*$",
                      pathlib.Path("/proc/self/maps").read_text(), re.MULTILINE)
  assert loaded
  assert {path for path in loaded if not path.startswith(str(WHEELS.resolve()))} == set()


@needs_extra
def test_cudnn_finds_its_parts_and_nvrtc():
  gpu_trial.load_cuda_libraries()
  for path in WHEELS.glob("cudnn/lib/libcudnn*"):
    ctypes.CDLL(str(path))
  if helpers.HAS_TFC:  # cuDNN 9 has the right folder in its search path.
    assert first_word(WHEELS / "cudnn/lib/libcudnn_ops_infer.so.8", "_ZN11nvrtcHelper4loadEb")


@needs_extra
def test_xla_has_its_assembler_and_libdevice():
  assert "release" in helpers.run([WHEELS / "cuda_nvcc/bin/ptxas", "--version"]).stdout
  assert (WHEELS / "cuda_nvcc/nvvm/libdevice/libdevice.10.bc").exists()
