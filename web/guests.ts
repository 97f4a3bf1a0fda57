import type { Host } from "../src/host/host.ts";

/** With its hash in the URL, a file never changes, so the service worker can keep it. */
export const guestLocation: Host["guestLocation"] = (guest, file, sha256) =>
  new URL(`guest/${guest}/${file}${sha256 ? `?sha256=${sha256}` : ""}`, location.href).href;
