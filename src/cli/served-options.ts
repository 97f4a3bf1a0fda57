import { host } from "#host";
import { type DiskSource, parseDisk } from "../disk/spec.ts";
import { isHttp } from "../host/http.ts";
import type { SiteServer } from "./server.ts";

/** Machine options whose files are all named, so that they can be written as JSON. */
export interface NamedFiles {
  kernel?: string;
  initrd?: string;
  disks?: readonly string[];
}

/** The image at the bottom of a disk's layers. */
function imageOf(source: DiskSource): string | undefined {
  if ("base" in source) return imageOf(source.base);
  return source.kind === "image" ? (source.file as string) : undefined;
}

/** Serves the local files that the options name, and gives the same options with URLs in their place. */
export async function serveFiles<Options extends NamedFiles>(server: SiteServer, options: Options): Promise<Options> {
  const serve = async (file: string): Promise<string> => (isHttp(file) ? file : server.addFile(host.locate(file)));
  const disks: string[] = [];
  for (const disk of options.disks ?? []) {
    const image = imageOf(parseDisk(disk).source) ?? "";
    const at = disk.lastIndexOf(image);
    disks.push(image === "" ? disk : disk.slice(0, at) + (await serve(image)) + disk.slice(at + image.length));
  }
  const { kernel, initrd } = options;
  return {
    ...options,
    kernel: kernel && (await serve(kernel)),
    initrd: initrd && (await serve(initrd)),
    disks: options.disks && disks,
  };
}
