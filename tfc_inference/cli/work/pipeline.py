"""Many files in Apache Beam."""

from tfc_inference.batch.beam import run

__all__ = ["run"]
