import type { Host } from "./host.ts";

// Bundlers find an asset only where `new URL` is spelled out like this.
const DEFAULT_GUEST: Readonly<Record<string, URL>> = {
  "manifest.json": new URL("../../build/guest/default/manifest.json", import.meta.url),
  "microsoft.nvram": new URL("../../build/guest/default/microsoft.nvram", import.meta.url),
  vmlinuz: new URL("../../build/guest/default/vmlinuz", import.meta.url),
  "initrd.cpio": new URL("../../build/guest/default/initrd.cpio", import.meta.url),
  "secure-boot.bin": new URL("../../build/guest/default/secure-boot.bin", import.meta.url),
  "root.qcow2": new URL("../../build/guest/default/root.qcow2", import.meta.url),
};

/** Only the default guest is bundled. The others are too large, and are served beside the page. */
export const guestLocation: Host["guestLocation"] = (guest, file) =>
  ((guest === "default" && DEFAULT_GUEST[file]) || new URL(`guest/${guest}/${file}`, location.href)).href;
