"""The decoder of a bits-back model's pictures. Their side information needs TensorFlow."""

from tfc_inference.format import container
from tfc_inference.models.hyperprior import decoder
from tfc_inference.networks import fixed_point, gaussians
from tfc_inference.networks.backends import Array


class Decoder(decoder.Decoder):
  """y lies on a fixed grid, and has a table for each scale and fractional mean."""

  string_counts = {  # noqa: RUF012
      container.Kind.PLAIN: 2, container.Kind.BITS_BACK: 3, container.Kind.ALBUM: 3}

  def inverse_steps(self, rate_index: Array) -> Array:
    """Fixed point, since y's table depends on its mean in steps."""
    return self.between_levels("inverse_steps", rate_index)

  def mean_in_steps(self, mean: Array, rate_index: Array) -> Array:
    return fixed_point.rescale(mean * self.inverse_steps(rate_index), fixed_point.ONE)

  def steps(self, rate_index: Array) -> Array:
    return 1 / fixed_point.real(self.inverse_steps(rate_index))

  def _locate(self, mean: Array, indexes: Array, rate_index: Array) -> tuple[Array, Array]:
    origin, tables = gaussians.TableIndex(self.arrays["y_counts"]).locate(
        self.mean_in_steps(mean, rate_index), indexes)
    return self.backend.cast(origin, "float32"), tables
