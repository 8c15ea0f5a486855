"""Loads the libraries of the `gpu` extra that TensorFlow and cuDNN would not find themselves."""

import contextlib
import ctypes
import importlib.util
import pathlib

# Neither has these folders in its search path: cuDNN 8.9 looks for NVRTC in `nvidia/nvrtc`.
# A library that is already loaded is found by its name alone.
_OUT_OF_REACH = ("cuda_nvrtc/lib/libnvrtc.so.*", "cuda_cupti/lib/libcupti.so.*",
                 "nvshmem/lib/libnvshmem_host.so.?")


def load() -> None:
  """Does nothing without NVIDIA's wheels, as the system may have its own CUDA."""
  spec = importlib.util.find_spec("nvidia")
  for folder in (spec and spec.submodule_search_locations) or ():
    for pattern in _OUT_OF_REACH:
      for path in sorted(pathlib.Path(folder).glob(pattern)):
        with contextlib.suppress(OSError):  # The GPU's trial tells whether it is missed.
          ctypes.CDLL(str(path))
