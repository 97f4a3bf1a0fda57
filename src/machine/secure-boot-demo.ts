import { ConfigError } from "../base/errors.ts";
import { readGuestFiles } from "./load.ts";
import type { MachineOptions } from "../config/options.ts";

/**
 * A machine that boots the default guest through Debian's shim and GRUB, with Secure Boot on. With `tampered`, one
 * byte of shim is changed, and the firmware refuses it.
 */
export async function secureBootDemo({ tampered = false }: { tampered?: boolean } = {}): Promise<MachineOptions> {
  const { manifest, read } = await readGuestFiles("default");
  const demo = manifest.secureBoot;
  if (!demo) throw new ConfigError('the default guest needs building again with "npx tabvisor guest build": it has no Secure Boot disk');
  const unpacked = new Blob([await read(demo.disk)]).stream().pipeThrough(new DecompressionStream("gzip"));
  const disk = new Uint8Array(await new Response(unpacked).arrayBuffer());
  const images: Uint8Array<ArrayBuffer>[] = [disk];
  if (tampered) {
    disk[demo.offsets.loader]! ^= 1;
  } else {
    const [kernel, initrd, root] = await Promise.all([read(manifest.kernel), read(manifest.initrd), read(manifest.root)]);
    disk.set(kernel, demo.offsets.kernel);
    disk.set(initrd, demo.offsets.initrd);
    images.push(root);
  }
  const files = images.map((bytes, lun) => new File([bytes], lun === 0 ? "secure-boot.img" : manifest.root.file));
  return { secureBoot: true, disks: files.map((file) => ({ disk: `memdiff:${file.name}`, files: [file] })) };
}
