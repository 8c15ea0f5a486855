/** Makes `<img src="photo.tfci">` work, in the page as it is and as it changes. */

import { toPng } from "./api";

/** The work on each image's present `src`. */
const loads = new WeakMap<HTMLImageElement, { address: string; stop: AbortController }>();
/** An address keeps its PNG in memory until it is revoked. */
const addresses = new FinalizationRegistry<string>(URL.revokeObjectURL);
const lazy = new IntersectionObserver(
  (entries) => {
    for (const { isIntersecting, target } of entries) {
      if (isIntersecting) load(target as HTMLImageElement);
    }
  },
  { rootMargin: "100%" },
);

export function watchImages(): void {
  new MutationObserver((changes) => {
    for (const { type, target, addedNodes } of changes) {
      for (const node of type === "attributes" ? [target] : addedNodes) search(node);
    }
  }).observe(document, { subtree: true, childList: true, attributeFilter: ["src"] });
  search(document.documentElement);
}

function search(node: Node): void {
  if (node instanceof HTMLImageElement) notice(node);
  else if (node instanceof Element) node.querySelectorAll("img").forEach(notice);
}

function notice(image: HTMLImageElement): void {
  if (loads.get(image)?.address === image.src) return;
  loads.get(image)?.stop.abort();
  loads.delete(image);
  lazy.unobserve(image);
  delete image.dataset.tfciError;
  if (!/^[^?#]*\.tfci([?#]|$)/i.test(image.src)) return;
  loads.set(image, { address: image.src, stop: new AbortController() });
  if (image.loading === "lazy") lazy.observe(image);
  else load(image);
}

async function load(image: HTMLImageElement): Promise<void> {
  lazy.unobserve(image);
  const own = loads.get(image);
  if (!own) return;
  const { signal } = own.stop;
  try {
    const png = await toPng(own.address, { signal });
    signal.throwIfAborted();
    image.src = own.address = URL.createObjectURL(png);
    addresses.register(image, own.address);
    signal.addEventListener("abort", () => URL.revokeObjectURL(own.address));
  } catch (error) {
    if (signal.aborted) return;
    image.dataset.tfciError = (error as Error).message;
    console.error(`${own.address}: ${image.dataset.tfciError}`);
    image.dispatchEvent(new CustomEvent("tfci-error", { bubbles: true, detail: error }));
  }
}
