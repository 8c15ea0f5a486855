"""inspect: where the bits of one image go."""

import argparse

from tfc_inference import errors, options
from tfc_inference.encoder import encode
from tfc_inference.evaluation import bit_plots, bits, folder
from tfc_inference.images import pictures
from tfc_inference.search import interface
from tfc_inference.system import files


def inspect(args: argparse.Namespace, model: interface.Model, chosen: options.Options,
            picture: pictures.Picture) -> None:
  try:
    model.check_refinable()
  except errors.Error as error:  # Its advice, --method none, is no help here.
    raise errors.Error(f"{str(error).rpartition('; ')[0]}; so inspect cannot see its "
                       "latents") from error
  coding = encode.Encoder.of(model, chosen, show_progress=True)
  with errors.about(args.input_file):
    stages = bits.before_and_after(coding, picture)
  before, after = stages
  outputs = {f"{stage.name}.tfci": stage.trial.data for stage in stages} | {
      "latents.npz": bits.archive(stages), "map.png": bit_plots.maps(picture.rgb, before, after),
      "channels.png": bit_plots.channels(before, after),
      "strings.png": bit_plots.strings(before, after)}
  for name, data in outputs.items():
    files.write(files.join(args.output_dir, name), data, folder.readers_of(args.input_file))

  rows = {"": [stage.name for stage in stages],
          "File (bytes)": [f"{len(stage.trial.data)}" for stage in stages]}
  rows |= {f"  {part}": [f"{stage.parts.get(part, 0)}" for stage in stages]
           for part in before.parts | after.parts}
  rows |= {f"Estimate for {latent}": [f"{stage.estimates[latent]}" for stage in stages]
           for latent in before.estimates}
  rows |= {"Bits per pixel": [f"{stage.trial.bpp:.4f}" for stage in stages],
           "PSNR (dB)": [f"{stage.trial.psnr:.2f}" for stage in stages],
           "Cost": [f"{stage.cost:.4f}" for stage in stages]}
  for title, cells in rows.items():
    print(title.ljust(max(map(len, rows))), *(cell.rjust(10) for cell in cells))
  if coding.search_config.steps and after.cost >= before.cost:
    errors.log.warning("the search did not lower the cost, so compress would not keep its file")
