/** What a page gets as the global `tfci`. */

import { download, script } from "./downloads";
import { convert } from "./pool";

/** A file's contents, or its address. */
export type Source = ArrayBuffer | ArrayBufferView | Blob | URL | string;

export interface Options {
  /** Refuses a file that claims more. Default: the script's `data-max-pixels`, or 50 million. */
  maxPixels?: number;
  signal?: AbortSignal;
}

const MAX_PIXELS = Number(script.dataset.maxPixels ?? 50e6);

/** Returns the picture as an uncompressed PNG, with its alpha and colour space. */
export async function toPng(source: Source, options: Options = {}): Promise<Blob> {
  const { maxPixels = MAX_PIXELS, signal } = options;
  const data =
    typeof source === "string" || source instanceof URL
      ? await download(source, signal)
      : new Uint8Array(await new Blob([source as BlobPart]).arrayBuffer());
  return convert(data, maxPixels, signal);
}

/** Returns the picture, ready to be drawn on a canvas. */
export async function decode(source: Source, options: Options = {}): Promise<ImageBitmap> {
  return createImageBitmap(await toPng(source, options));
}
