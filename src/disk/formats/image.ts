import { ConfigError, errorMessage, GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { MiB } from "../../base/size.ts";
import { type ByteSource, type OpenFile, readBytes } from "../byte-source.ts";
import type { Disk, SectorSize } from "../disk.ts";
import { blobSource, bytesSource, withLastingFlushFailure } from "../sources.ts";
import { type ImageFile, isUrl, MAX_PARENTS } from "../spec.ts";
import { detectFormat, type ImageFormat, isArchive } from "./detect.ts";
import { damaged, MappedDisk, type MappedImage, type ParentLink } from "./mapped-disk.ts";
import { readQcow2 } from "./qcow2.ts";
import { RawDisk } from "./raw.ts";
import {
  beside,
  type Candidates,
  candidates,
  fileName,
  type GivenFiles,
  isPlainName,
  notFound,
  parentOption,
  type Reference,
  relatedNames,
} from "./related-files.ts";
import { VhdType } from "./vhd-format.ts";
import { FixedVhd, readFooter, readSparseVhd } from "./vhd.ts";
import { readVhdx } from "./vhdx.ts";
import { refusePlaceholder, refuseWrongFile } from "./wrong-file.ts";

export interface ImageRequest {
  readonly file: ImageFile;
  /** The format is not to be told from the content. */
  readonly raw?: boolean;
  /** A local file is then opened for writing, unless it is a disc image. */
  readonly writable?: boolean;
  readonly sectorSize?: SectorSize;
  readonly given?: GivenFiles;
}

/** How a parent was reached. */
interface Descent {
  /** The images that lead to it, from the top down. */
  readonly children: readonly ImageFile[];
  readonly child: ByteSource;
  readonly link: ParentLink;
  /** Every file that has been tried as a parent of the disk. */
  readonly tried: Set<ImageFile>;
}

/** A file has the name of a parent, but not its ID or its format. */
class NotTheParent extends ConfigError {}
/** A file that may have been the parent is not there, or cannot be read. */
class Unopened extends ConfigError {}

type Files = readonly ImageFile[];
type Parent = { disk: Disk; files: Files };

const LEAVE_ALONE = "to leave it as it is, put memdiff: before the disk or ,ro after it";

type Image = Disk & { readonly linkId?: Guid };

function refusal({ name }: ByteSource, format: ImageFormat): ConfigError {
  if (format === "layer") return new ConfigError(`${name} is a layer, not an image: open it as diff:${name}:DISK`);
  const advice = isArchive(format) ? "unpack it first" : "convert it with qemu-img convert -O qcow2";
  return new ConfigError(`the disk image ${name} is in ${format} format, which is not supported: ${advice}, or use its bytes as they are with raw:`);
}

/** Opens an image and its parents. A bad or unsupported one is a `ConfigError`. */
export async function openImage(request: ImageRequest, openFile: OpenFile): Promise<Disk> {
  return new ImageOpener(request, openFile).open(await openSource(request.file, openFile));
}

/** Checks an image, and gives the files that it is made of, its own first. */
export async function filesOfImage(request: ImageRequest, openFile: OpenFile): Promise<ImageFile[]> {
  const opener = new ImageOpener(request, openFile);
  await (await opener.open(await openSource(request.file, openFile))).close();
  return opener.files;
}

export async function openSource(file: ImageFile, openFile: OpenFile): Promise<ByteSource> {
  if (typeof file === "string") return openFile(file, { writable: false });
  return ArrayBuffer.isView(file) ? bytesSource(file) : blobSource(file);
}

/** Every machine that boots a built guest shares its root, whose hash is in the manifest beside it. */
async function isGuestRoot(path: string, openFile: OpenFile): Promise<boolean> {
  const name = fileName(path)!;
  if (name.endsWith(".base-image")) return true;
  if (!name.startsWith("root")) return false;
  let file: ByteSource | undefined;
  try {
    file = await openFile(beside(path, "manifest.json")[0]!, { writable: false });
    const manifest = JSON.parse(new TextDecoder().decode(await readBytes(file, 0, Math.min(file.size, MiB))));
    return manifest.root.file === name && "kernelRelease" in manifest;
  } catch {
    return false;
  } finally {
    await file?.close();
  }
}

class ImageOpener {
  /** The image, its data file and its parents, as far as they have been opened. */
  readonly files: ImageFile[];
  readonly #request: ImageRequest;
  readonly #openFile: OpenFile;
  readonly #descent: Descent | undefined;
  readonly #chain: readonly ImageFile[];
  readonly #tried: Set<ImageFile>;
  /** What to close if the image turns out to be bad. */
  readonly #opened = new Set<ByteSource | Disk>();

  constructor(request: ImageRequest, openFile: OpenFile, descent?: Descent) {
    this.files = [request.file];
    this.#request = request;
    this.#openFile = openFile;
    this.#descent = descent;
    this.#chain = [...(descent?.children ?? []), request.file];
    this.#tried = descent?.tried ?? new Set();
  }

  async open(source: ByteSource): Promise<Image> {
    this.#opened.add(source);
    try {
      return await this.#read(source);
    } catch (error) {
      for (const part of this.#opened) await part.close();
      if (error instanceof ConfigError) throw error;
      // That is how a structure says that it is cut short.
      if (error instanceof GuestError) throw damaged(source, error.message);
      throw new ConfigError(`cannot read the disk image ${source.name}: ${errorMessage(error)}`, { cause: error });
    }
  }

  async #read(source: ByteSource): Promise<Image> {
    const { file, raw, sectorSize = 512 } = this.#request;
    if (raw) return new RawDisk(await this.#forWriting(file, source), sectorSize);
    if (this.#descent?.link.format === "raw") {
      await refusePlaceholder(source, fileName(file) ?? "");
      return new RawDisk(source, sectorSize);
    }
    const format = await detectFormat(source);
    switch (format) {
      case "raw":
      case "iso":
        await refuseWrongFile(source, fileName(file) ?? "", format);
        this.#checkLink(source, { format });
        return new RawDisk(format === "raw" ? await this.#forWriting(file, source) : source, sectorSize, format);
      case "vhd": {
        const own = await this.#forWriting(file, source);
        const footer = await readFooter(own);
        if (footer.type !== VhdType.FIXED) return this.#mapped(own, await readSparseVhd(own, footer));
        this.#checkLink(own, { format, linkId: footer.id });
        return new FixedVhd(own, footer, sectorSize);
      }
      case "vhdx": {
        const replayed = await readVhdx(await this.#forWriting(file, source));
        return this.#mapped(replayed.source, replayed.image);
      }
      case "qcow2": {
        const own = await this.#forWriting(file, source);
        return this.#mapped(own, await readQcow2(own, (path) => this.#openDataFile(own, path)));
      }
      default:
        throw refusal(source, format);
    }
  }

  /** Files are opened read-only at first, because what a file holds decides whether it is written. */
  async #forWriting(file: ImageFile, source: ByteSource): Promise<ByteSource> {
    if (!this.#request.writable || typeof file !== "string" || isUrl(file)) return source;
    try {
      if (await isGuestRoot((await source.realPathOf?.(file)) ?? file, this.#openFile)) {
        throw new ConfigError(`${file} is the root of a built guest, which is never written: copy it to change it`);
      }
      // The reader's lock would keep the writer out.
      this.#opened.delete(source);
      await source.close();
      const reopened = withLastingFlushFailure(await this.#openFile(file, { writable: true }));
      this.#opened.add(reopened);
      return reopened;
    } catch (error) {
      throw error instanceof ConfigError ? new ConfigError(`${error.message}; ${LEAVE_ALONE}`, { cause: error }) : error;
    }
  }

  async #mapped(source: ByteSource, image: MappedImage): Promise<Image> {
    this.#checkLink(source, image);
    const asked = this.#request.sectorSize;
    if (asked && image.sectorSize && asked !== image.sectorSize) {
      throw new ConfigError(`the disk image ${source.name} has ${image.sectorSize}-byte sectors, not ${asked}`);
    }
    const parent = image.parent && (await this.#openParent(source, image.parent));
    if (parent) this.#opened.add(parent);
    if (parent && parent.sectorSize > (image.sectorSize ?? 512)) {
      throw new ConfigError(`the parent of ${source.name} has larger sectors than it has itself`);
    }
    return new MappedDisk(source, image, image.sectorSize ?? asked ?? 512, parent);
  }

  /** If this image is to be a parent, it must be what its child says. */
  #checkLink({ name }: ByteSource, { format, linkId }: Pick<MappedImage, "format" | "linkId">): void {
    if (!this.#descent) return;
    const { child, link } = this.#descent;
    const difference =
      (link.ids && !link.ids.includes(linkId ?? "") && `its ID is ${linkId ?? "missing"}, not ${link.ids[0] ?? "stored"}`) ||
      (link.format && link.format !== format && `its format is ${format}, not ${link.format}`);
    if (difference) throw new NotTheParent(`${name} is not the parent of ${child.name}, or has changed since: ${difference}`);
  }

  async #openDataFile(source: ByteSource, path: string): Promise<ByteSource> {
    const reference = { role: "data file", paths: [path], from: this.#request.file, source } as const;
    const { given, meant } = await this.#candidates(reference);
    const { file, data } = await firstThatOpens(reference, [...given.filter((one) => meant.includes(one)), ...given, ...meant], async (one) => {
      return { file: one, data: await this.#openCandidate(one) };
    });
    this.#opened.add(data);
    this.files.push(file);
    await refusePlaceholder(data, "");
    if (!source.writable) return data;
    if (!given.includes(file)) {
      const advice = `add ${parentOption(data.name)} to the disk to let the guest write that file`;
      throw new ConfigError(`${source.name} keeps its data in ${data.name}: ${advice}; ${LEAVE_ALONE}`);
    }
    const writable = await this.#forWriting(file, data);
    if (!writable.writable) throw new ConfigError(`the data file ${data.name} of ${source.name} cannot be written; ${LEAVE_ALONE}`);
    return writable;
  }

  async #openParent(child: ByteSource, link: ParentLink): Promise<Disk> {
    if (this.#chain.length > MAX_PARENTS) throw new ConfigError(`a disk image may have ${MAX_PARENTS} parents`);
    const reference = { role: "parent", paths: link.paths, from: this.#request.file, source: child } as const;
    const { given, nearby, meant } = await this.#candidates(reference);
    const descent = { children: this.#chain, child, link, tried: this.#tried };
    const open = (files: readonly ImageFile[]): Promise<Parent> =>
      firstThatOpens(reference, files, async (file) => {
        const source = await this.#openCandidate(file);
        this.#tried.add(file);
        const opener = new ImageOpener({ file, given: this.#request.given }, this.#openFile, descent);
        return { disk: await opener.open(source), files: opener.files };
      });
    const exact = given.filter((file) => meant.includes(file));
    const hasRivals = !link.ids && exact.length === 0 && given.length > 0 && meant.length > 0 && child.realPathOf;
    const { disk, files } = await (hasRivals ? this.#chooseParent(meant, given, open) : open([...exact, ...given, ...(link.ids ? nearby : meant)]));
    this.files.push(...files);
    return disk;
  }

  /**
   * The stored path leads to one file, and the user has named another of that name. The user's file takes the place of the first,
   * unless it turns out to be a parent further down.
   */
  async #chooseParent(meant: Files, given: Files, open: (files: Files) => Promise<Parent>): Promise<Parent> {
    for (const file of given) this.#tried.delete(file);
    const opening = open(meant);
    const parent = await opening.catch(() => undefined);
    const unused = given.filter((file) => !this.#tried.has(file));
    if (unused.length === 0) return opening;
    await parent?.disk.close();
    return open(unused);
  }

  async #candidates(reference: Reference): Promise<Candidates> {
    const { role, paths, source } = reference;
    if (relatedNames(paths).length === 0) throw damaged(source, `it does not name its ${role}`);
    const found = await candidates(reference, [...this.#chain, ...this.files], this.#request.given);
    if (!found) throw damaged(source, role === "parent" ? "its parents form a loop" : "it names an image as its data file");
    return found;
  }

  async #openCandidate(file: ImageFile): Promise<ByteSource> {
    try {
      return await openSource(file, this.#openFile);
    } catch (error) {
      throw error instanceof ConfigError ? new Unopened(error.message, { cause: error }) : error;
    }
  }
}

async function firstThatOpens<Result>(reference: Reference, files: Files, open: (file: ImageFile) => Promise<Result>): Promise<Result> {
  let mismatch: NotTheParent | undefined;
  let reason: string | undefined;
  for (const file of new Set(files)) {
    try {
      return await open(file);
    } catch (error) {
      if (error instanceof NotTheParent) mismatch ??= error;
      else if (error instanceof Unopened) reason ??= error.message;
      else throw error;
    }
  }
  const missing = notFound(reference, mismatch?.message ?? reason);
  throw mismatch && reference.paths.every(isPlainName) ? new ConfigError(mismatch.message) : missing;
}
