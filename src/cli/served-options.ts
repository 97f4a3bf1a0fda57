import { createHash } from "node:crypto";
import { existsSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { host } from "#host";
import { locate } from "#locate";
import { ConfigError } from "../base/errors.ts";
import { detectFormat } from "../disk/formats/detect.ts";
import { filesOfImage, openSource } from "../disk/formats/image.ts";
import { type DiskConfig, imageFileOf, isUrl, parseDisk, sourceChain, splitOptions } from "../disk/spec.ts";
import { diskConfig } from "../disk/input.ts";
import { isPackage } from "../guests/kernels/is-package.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { serveNics } from "./served-relay.ts";
import { serveShares } from "./served-shares.ts";
import type { SiteServer } from "./server.ts";

/** At most this much of an image's file name goes into the name of its layer. */
const MAX_NAME_LENGTH = 60;

/** Machine options whose files are all named, so that they can be written as JSON. */
export interface NamedFiles {
  kernel?: string;
  modules?: string;
  initrd?: string;
  igvm?: string;
  uefi?: boolean;
  secureBoot?: boolean;
  nvram?: string;
  nvramFrom?: string;
  disks?: readonly string[];
  shares?: readonly unknown[];
  net?: string | readonly string[];
}

/** Opens an image, which also checks it, and gives the files that it is made of, its own first. */
export async function filesOf({ source, sectorSize, files }: DiskConfig): Promise<string[]> {
  const image = sourceChain(source).find((level) => level.kind === "image")!;
  return (await filesOfImage({ ...image, sectorSize, given: { files } }, host.openFile)).map(String);
}

/** An ISO goes into a DVD drive, unless a layer makes a hard disk of it. */
async function isIso({ source, nvme }: DiskConfig): Promise<boolean> {
  if (source.kind !== "image" || source.raw || nvme !== undefined) return false;
  const file = await openSource(source.file, host.openFile);
  return (await detectFormat(file).finally(() => file.close())) === "iso";
}

function shortHash(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex").slice(0, 8);
}

/** Names the browser's layers that keep the writes to local images. A name comes from the file's real path, so later runs find it. */
function layerNamer(): (image: string) => string {
  const uses = new Map<string, number>();
  return (image) => {
    const path = realpathSync(image);
    const use = (uses.get(path) ?? 0) + 1;
    uses.set(path, use);
    return `${basename(path).replace(/[:,]/g, "_").slice(0, MAX_NAME_LENGTH)} ${shortHash(use === 1 ? path : `${path}\0${use}`)}`;
  };
}

/** The same disk as the page must spell it. Without `nameLayer`, its writes stay in memory. */
async function serveDisk(text: string, serve: (file: string) => Promise<string>, nameLayer?: (image: string) => string): Promise<string> {
  const { source, readOnly } = parseDisk(text);
  const image = imageFileOf(source);
  if (typeof image !== "string" || isUrl(image)) return text;
  const urls: string[] = [];
  for (const path of await filesOf(diskConfig(text))) urls.push(await serve(path));
  const [url, ...parents] = urls;
  const [body, ...endings] = splitOptions(text);
  // An image on a server is normally read-only. This one is the user's own, so it gets a layer that takes the writes.
  const layered = sourceChain(source).some(({ kind }) => kind === "memdiff" || kind === "diff");
  const top = readOnly || layered || (await isIso(diskConfig(text))) ? "" : nameLayer ? `diff:${nameLayer(locate(image))}:` : "memdiff:";
  const options = endings.filter((ending) => !/^,\s*parent=/i.test(ending)).join("");
  return top + body.slice(0, -image.length) + url + options + parents.map((parent) => `,parent=${parent}`).join("");
}

/** The page cannot write a file, so the browser keeps a copy. Its name follows the content, so a changed file is copied anew. */
async function copiedNvram({
  uefi,
  secureBoot = false,
  disks = [],
  nvram,
  nvramFrom,
}: NamedFiles): Promise<Pick<NamedFiles, "nvram" | "nvramFrom">> {
  if ((uefi || secureBoot) && nvram === undefined && nvramFrom === undefined) {
    return { nvramFrom: await (await import("./served-store.ts")).storeOfImages(disks, secureBoot) };
  }
  if (nvram === undefined || !existsSync(nvram)) return { nvram, nvramFrom };
  const [bytes, { decodeNvramFile }] = await Promise.all([readWholeFile(nvram), import("../firmware/nvram/file-format.ts")]);
  decodeNvramFile(bytes, nvram);
  return { nvram: `${basename(nvram)} ${shortHash(bytes)}`, nvramFrom: nvram };
}

/** Serves the local files that the options name, and gives the same options with URLs in their place. */
export async function serveFiles<Options extends NamedFiles>(
  server: SiteServer,
  options: Options,
  { keepWrites = false } = {},
): Promise<Options> {
  const serve = async (file: string): Promise<string> => (isUrl(file) ? file : server.addFile(locate(file)));
  const nameLayer = keepWrites ? layerNamer() : undefined;
  const disks: string[] = [];
  for (const disk of options.disks ?? [])
    disks.push(await serveDisk(disk, (file) => (isUrl(file) ? serve(file) : server.addDisk(locate(file))), nameLayer));
  const { kernel, modules, initrd, igvm } = options;
  if (modules !== undefined && !isPackage(modules))
    throw new ConfigError("a page cannot read a folder of modules: give it the kernel's .deb");
  const { nvram, nvramFrom } = await copiedNvram(options);
  return {
    ...options,
    nvram,
    nvramFrom: nvramFrom && (await serve(nvramFrom)),
    kernel: kernel && (await serve(kernel)),
    modules: modules && (await serve(modules)),
    initrd: initrd && (await serve(initrd)),
    igvm: igvm && (await serve(igvm)),
    disks: options.disks && disks,
    shares: options.shares && (await serveShares(server, options.shares)),
    net: options.net && (await serveNics(server, options.net)),
  };
}
