"""Keras and TFC for the rest of the package."""

from tfc_inference.runtime import startup

keras = startup.import_tensorflow().keras

import tensorflow_compression as tfc  # noqa: E402

__all__ = ["keras", "tfc"]
