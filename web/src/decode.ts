/** From a file's parts to its picture, as `Decoder.read` and `extras.restore` do in Python. */

import { type Bytes, damaged, type Picture } from "./basics";
import { type Bitstream, Kind, lossyAlpha } from "./container";
import { decodePng, decodeWebp } from "./embedded";
import { parseGrain } from "./grain";
import { decode16Bits, decodeAlpha } from "./planes";
import { decodeLatents } from "./wasm";

/** What is downloaded, and only once a file needs it. */
export interface Assets {
  module(): Promise<WebAssembly.Module>;
  weights(model: string): Promise<Bytes>;
}

export async function decodePicture(file: Bitstream, assets: Assets): Promise<Picture> {
  const has = (name: string) => file.records.has(name);
  const [exact, lossy] = [file.records.get("alph"), lossyAlpha(file)];
  if (has("grai") && ![Kind.Plain, Kind.Mixed].includes(file.kind)) throw damaged("bad grain");
  if (file.kind === Kind.Lossless16) {
    if (["alph", "gray", "gry3"].some(has)) throw damaged("bad extras");
    return decode16Bits(await assets.module(), file.strings[0], file);
  }
  const picture = await colours(file, assets);
  const { samples, channels } = picture;
  const own = [0, 1, 2, 3].slice(0, channels).map((start) => ({ samples, start, step: channels }));
  const whole = (samples: Bytes) => ({ samples, start: 0, step: 1 });
  let [planes, alpha] = [own.slice(0, 3), own.slice(3)];
  if (has("gray") || has("gry3")) planes = Array(has("gray") ? 1 : 3).fill(whole(gray(picture)));
  if (exact) alpha = [whole(decodeAlpha(await assets.module(), exact, file))];
  if (lossy) alpha = [whole(gray(await colours(lossy, assets)))];
  return interleaved(picture, [...planes, ...alpha]);
}

/** RGB, or RGBA where a lossless file has alpha of its own. */
async function colours(file: Bitstream, assets: Assets): Promise<Picture> {
  const { kind, strings, height, width } = file;
  if (kind === Kind.Lossless) return decodePng(strings[0], file);
  if (kind === Kind.Exact) return decodeWebp(strings[0], file);
  if (kind === Kind.Screen) return decodeWebp(strings[0], file, false);
  const overlay = kind === Kind.Mixed ? await decodeWebp(strings[2], file, true) : undefined;
  const record = file.records.get("grai");
  const grain = record && (await parseGrain(record, file));
  const [module, weights] = await Promise.all([assets.module(), assets.weights(file.model)]);
  const rgb = decodeLatents(module, weights, file, grain);
  if (overlay) layOver(overlay.samples, rgb);
  return { height, width, channels: 3, depth: 8, samples: rgb };
}

/** An overlay hides what is behind it wherever its alpha is not 0. */
function layOver(rgba: Bytes, rgb: Bytes): void {
  for (let i = 0; 4 * i < rgba.length; i++) {
    if (!rgba[4 * i + 3]) continue;
    for (let colour = 0; colour < 3; colour++) rgb[3 * i + colour] = rgba[4 * i + colour];
  }
}

function gray({ samples, channels }: Picture): Bytes {
  const plane = new Uint8Array(samples.length / channels);
  for (let i = 0, at = 0; i < plane.length; i++, at += channels) {
    plane[i] = (samples[at] + samples[at + 1] + samples[at + 2] + 1) / 3;
  }
  return plane;
}

/** One channel: the samples from `start` on, `step` apart. */
interface Plane {
  samples: Bytes;
  start: number;
  step: number;
}

function interleaved(picture: Picture, planes: Plane[]): Picture {
  if (planes.every((plane) => plane.samples === picture.samples)) return picture;
  const [count, channels] = [picture.height * picture.width, planes.length];
  const result = new Uint8Array(count * channels);
  planes.forEach(({ samples, start, step }, channel) => {
    for (let i = 0; i < count; i++) result[i * channels + channel] = samples[start + i * step];
  });
  return { ...picture, channels, samples: result };
}
