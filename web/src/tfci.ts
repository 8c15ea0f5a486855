/** The entry point of the script that a page includes. */

import { decode, toPng } from "./api";
import { watchImages } from "./images";

declare global {
  var tfci: { decode: typeof decode; toPng: typeof toPng };
}

globalThis.tfci = { decode, toPng };
watchImages();
