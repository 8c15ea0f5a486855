/** The listing of a site, and the elements of its page. Names and facts only ever become text. */

/** One file, as viewer/site.py lists it. It has either a `path` or an `error`. */
export interface Entry {
  name: string;
  bytes: number;
  facts: string[];
  path?: string;
  error?: string;
  original?: string;
}

export interface Listing {
  maxPixels: number | null;
  files: Entry[];
}

/** Gives an entry's picture as an image file that the browser reads. */
export type Loader = (entry: Entry, signal: AbortSignal) => Promise<Blob>;

export function byId<Type extends HTMLElement>(id: string): Type {
  return document.getElementById(id) as Type;
}

export function create<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, style = "", text = "") {
  return Object.assign(document.createElement(tag), { className: style, textContent: text });
}

export function inUnits(bytes: number): string {
  if (bytes < 1e3) return `${bytes} bytes`;
  return bytes < 1e6 ? `${(bytes / 1e3).toFixed(1)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}
