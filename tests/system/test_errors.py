import pytest
import tensorflow as tf

from tfc_inference import errors


@pytest.mark.parametrize("kind, text, expected", [
    ("ResourceExhausted", "", True),
    ("Unknown", "Failed to determine best cudnn convolution algorithm for:\n%conv\nOriginal error: "
                "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.", True),
    ("Unknown", "CUDNN failed to allocate the scratch space for the runner", True),
    ("NotFound", "No algorithm worked!", True),
    ("NotFound", "No algorithm worked!  Error messages:\n CUDNN_STATUS_ALLOC_FAILED", True),
    ("NotFound", "No algorithm worked!  Error messages:\n CUDNN_STATUS_BAD_PARAM", False),
    ("Internal", "CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED", True),
    ("Internal", "Failed to load in-memory CUBIN: CUDA_ERROR_OUT_OF_MEMORY", True),
    ("Internal", "Failed copying input tensor: Dst tensor is not initialized.", True),
    ("Aborted", "Operation received an exception:Status: 1, message: could not create", True),
    ("Aborted", "Operation received an exception:Status: 3, message: could not create", False),
    ("Internal", "libdevice not found in /home/ZOOM", False)])
def test_tensorflow_has_many_words_for_a_lack_of_memory(kind, text, expected):
  error = getattr(tf.errors, f"{kind}Error")(None, None, text)
  assert errors.is_out_of_memory(error) == expected


def test_only_tensorflows_words_count():
  assert errors.is_out_of_memory(MemoryError())
  assert not errors.is_out_of_memory(errors.Error("out of memory.png: no such file"))
