/** Fetches files, and the decoder and the weights that lie beside the script. */

import type { Bytes } from "./basics";
import type { Asset } from "./messages";

/** It is known only while the script first runs. */
export const script = document.currentScript as HTMLScriptElement;
const assets = new Map<string, Promise<Asset>>();

export async function download(url: string | URL, signal?: AbortSignal): Promise<Bytes> {
  const response = await fetch(url, { signal });
  if (!response.ok) throw new Error(`${url} could not be fetched (status ${response.status})`);
  return new Uint8Array(await response.arrayBuffer());
}

/** Each is fetched once, and again only if that failed. */
export function asset(name: string): Promise<Asset> {
  let found = assets.get(name);
  if (!found) {
    found = download(new URL(name, script.src)).then<Asset>((data) =>
      name.endsWith(".wasm") ? WebAssembly.compile(data) : gunzip(data),
    );
    assets.set(name, found);
    found.catch(() => assets.delete(name));
  }
  return found;
}

async function gunzip(data: Bytes): Promise<Bytes> {
  const stream = new Blob([data]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}
