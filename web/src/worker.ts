/** The entry point of a worker, which turns files into PNG. The page downloads for all workers. */

import type { Bytes } from "./basics";
import { unseal } from "./container";
import { type Assets, decodePicture } from "./decode";
import type { Asset, FromWorker, ToWorker } from "./messages";
import { toPng } from "./png";

const send = (message: FromWorker) => postMessage(message);
const assets = new Map<string, Promise<Asset>>();
const awaited = new Map<string, (asset: Asset) => void>();

function request(name: string): Promise<Asset> {
  let asset = assets.get(name);
  if (!asset) {
    asset = new Promise((resolve) => awaited.set(name, resolve));
    assets.set(name, asset);
    send({ needs: name });
  }
  return asset;
}

const fromPage: Assets = {
  module: () => request("tfci.wasm"),
  weights: (model) => request(`${model}.weights`) as Promise<Bytes>,
};

async function convert(data: Bytes, maxPixels: number): Promise<Blob> {
  const file = unseal(data);
  if (!(file.width * file.height <= maxPixels)) {
    throw new Error(
      `the file claims ${file.width}x${file.height} pixels, and the limit is ${maxPixels}`,
    );
  }
  return toPng(await decodePicture(file, fromPage), file.records);
}

self.onmessage = ({ data: message }: MessageEvent<ToWorker>) => {
  if ("asset" in message) return awaited.get(message.name)?.(message.asset);
  convert(message.data, message.maxPixels).then(
    (png) => send({ png }),
    (error) => send({ error: error.message }),
  );
};
