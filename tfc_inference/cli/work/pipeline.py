"""Many files in Apache Beam."""

from tfc_inference.jobs.beam import run

__all__ = ["run"]
