"""Codes soft alpha with loss: as a gray image, under a layer that keeps 0 and 255 exact."""

import dataclasses

from tfc_inference.encoder import screen, weighting
from tfc_inference.encoder.candidates import ImageEncoder
from tfc_inference.format import extras
from tfc_inference.format.container import Kind
from tfc_inference.images import metrics, pictures
from tfc_inference.options import Options

# No plane of latents with its layer is smaller than this many bytes.
_LEAST_BYTES = 200
# Alpha has no search, and a given error in it shows most on the ground that differs most.
_LAMBDA_FACTOR = 2.


def cheapest(encoder: ImageEncoder, lmbda: float) -> ImageEncoder:
  """Returns `encoder` with its alpha coded with loss, if that costs less than exact alpha."""
  image, alpha = encoder.image, encoder.image.picture.alpha
  if alpha is None or not (image.may_lose_alpha and encoder.writes(Kind.MIXED)):
    return encoder
  is_soft, exact_bytes = (alpha > 0) & (alpha < 255), extras.alpha_size(image.extras)
  if exact_bytes < _LEAST_BYTES or not is_soft.any():
    return encoder
  plane = weighting.WeightedImage.of(pictures.Picture(alpha[..., None]), Options())
  planes = [plane]
  if not is_soft.all():
    layer = screen.covering(plane.picture.rgb, ~is_soft)
    # The latents may follow an edge under the layer, or blur it away.
    smooth = pictures.Picture(metrics.without_hidden(alpha[..., None], is_soft))
    planes = [dataclasses.replace(plane, picture=each) for each in (plane.picture, smooth)]
  rate_index, found = encoder.model.rate_index(_LAMBDA_FACTOR * lmbda), []
  coder = encoder.model.latent_coder(image.picture.size)
  for each in planes:
    latents = coder.analyze(each.picture.rgb, rate_index)
    file, rgb = coder.write(latents, rate_index, b"")[0], coder.preview(latents, rate_index)
    assert not isinstance(file, bytes) and rgb is not None
    if not is_soft.all():
      file, rgb = file.under(layer.stream), layer.over(rgb)
    record, mse = extras.encode_lossy_alpha(file), image.alpha_mse(extras.gray(rgb)[..., 0])
    found.append((8 * len(record) / alpha.size + _LAMBDA_FACTOR * lmbda * mse, mse, record))
  cost, mse, record = min(found)
  if cost >= 8 * exact_bytes / alpha.size:
    return encoder
  return encoder.with_image(dataclasses.replace(
      image, extras=extras.with_lossy_alpha(image.extras, record), alpha_loss=(mse, lmbda * mse)))
