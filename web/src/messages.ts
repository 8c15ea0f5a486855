/** What the page and a worker say to each other. A worker has one file at a time. */

import type { Bytes } from "./basics";

export type Asset = WebAssembly.Module | Bytes;

export type ToWorker = { data: Bytes; maxPixels: number } | { name: string; asset: Asset };

export type FromWorker = { needs: string } | { png: Blob } | { error: string };
