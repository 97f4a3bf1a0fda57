import { ConfigError, errorMessage, GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import type { ByteSource, OpenFile } from "../byte-source.ts";
import type { Disk, SectorSize } from "../disk.ts";
import { blobSource, bytesSource, withLastingFlushFailure } from "../sources.ts";
import { type ImageFile, isUrl, MAX_PARENTS } from "../spec.ts";
import { detectFormat, type ImageFormat, isArchive } from "./detect.ts";
import { damaged, MappedDisk, type MappedImage, type ParentLink } from "./mapped-disk.ts";
import { readQcow2 } from "./qcow2.ts";
import { RawDisk } from "./raw.ts";
import { candidates, type GivenFiles, relatedNames } from "./related-files.ts";
import { VhdType } from "./vhd-format.ts";
import { FixedVhd, readFooter, readSparseVhd } from "./vhd.ts";
import { readVhdx } from "./vhdx.ts";

export interface ImageRequest {
  readonly file: ImageFile;
  /** The format is not to be told from the content. */
  readonly raw?: boolean;
  /** It is opened for writing if it can be written in place, and read-only otherwise. */
  readonly writable?: boolean;
  readonly sectorSize?: SectorSize;
  readonly given?: GivenFiles;
  /** The images that lead to this one. */
  readonly children?: readonly ImageFile[];
}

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

export async function openSource(file: ImageFile, openFile: OpenFile): Promise<ByteSource> {
  if (typeof file === "string") return openFile(file, { writable: false });
  return ArrayBuffer.isView(file) ? bytesSource(file) : blobSource(file);
}

class ImageOpener {
  readonly #request: ImageRequest;
  readonly #openFile: OpenFile;
  /** What to close if the image turns out to be bad. */
  readonly #opened: (ByteSource | Disk)[] = [];

  constructor(request: ImageRequest, openFile: OpenFile) {
    this.#request = request;
    this.#openFile = openFile;
  }

  async open(source: ByteSource): Promise<Image> {
    this.#opened.push(source);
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
    const { raw, sectorSize = 512 } = this.#request;
    if (raw) return new RawDisk(await this.#forWriting(source), sectorSize);
    const format = await detectFormat(source);
    switch (format) {
      case "raw":
        return new RawDisk(await this.#forWriting(source), sectorSize, format);
      case "iso":
        return new RawDisk(source, sectorSize, format);
      case "vhd": {
        const file = await this.#forWriting(source);
        const footer = await readFooter(file);
        if (footer.type === VhdType.FIXED) return new FixedVhd(file, footer, sectorSize);
        return this.#mapped(file, await readSparseVhd(file, footer));
      }
      case "vhdx": {
        const replayed = await readVhdx(await this.#forWriting(source));
        return this.#mapped(replayed.source, replayed.image);
      }
      case "qcow2":
        return this.#mapped(source, await readQcow2(source, (path) => this.#openDataFile(source, path)));
      default:
        throw refusal(source, format);
    }
  }

  /** Files are opened read-only at first, because what a file holds decides whether it is written. */
  async #forWriting(source: ByteSource): Promise<ByteSource> {
    const { file, writable } = this.#request;
    if (!writable || typeof file !== "string" || isUrl(file)) return source;
    const reopened = withLastingFlushFailure(await this.#openFile(file, { writable }));
    this.#opened[0] = reopened;
    await source.close();
    return reopened;
  }

  async #mapped(source: ByteSource, image: MappedImage): Promise<Image> {
    const asked = this.#request.sectorSize;
    if (asked && image.sectorSize && asked !== image.sectorSize) {
      throw new ConfigError(`the disk image ${source.name} has ${image.sectorSize}-byte sectors, not ${asked}`);
    }
    const parent = image.parent && (await this.#openParent(source, image.parent));
    if (parent && parent.sectorSize > (image.sectorSize ?? 512)) {
      throw new ConfigError(`the parent of ${source.name} has larger sectors than it has itself`);
    }
    return new MappedDisk(source, image, image.sectorSize ?? asked ?? 512, parent);
  }

  async #openDataFile(child: ByteSource, path: string): Promise<ByteSource> {
    const { source } = await this.#find(child, [path], "data file");
    this.#opened.push(source);
    return source;
  }

  async #openParent(child: ByteSource, { paths, ids, raw }: ParentLink): Promise<Disk> {
    const { given, children = [] } = this.#request;
    const chain = [...children, this.#request.file];
    if (chain.length > MAX_PARENTS) throw new ConfigError(`a disk image may have ${MAX_PARENTS} parents`);
    const { file, source } = await this.#find(child, paths, "parent");
    if (chain.includes(file)) {
      await source.close();
      throw damaged(child, `its parents form a loop through ${source.name}`);
    }
    const parent = await new ImageOpener({ file, raw, given, children: chain }, this.#openFile).open(source);
    this.#opened.push(parent);
    if (ids && !ids.includes(parent.linkId ?? "")) {
      throw new ConfigError(
        `${source.name} is not the parent of ${child.name}, or has changed since: ` +
          `its ID is ${parent.linkId ?? "missing"}, not ${ids[0] ?? "stored"}`,
      );
    }
    return parent;
  }

  async #find(child: ByteSource, paths: readonly string[], role: string): Promise<{ file: ImageFile; source: ByteSource }> {
    const names = relatedNames(paths);
    if (names.length === 0) throw damaged(child, `it does not name its ${role}`);
    let reason = "";
    for (const file of candidates(this.#request.file, names, this.#request.given)) {
      try {
        return { file, source: await openSource(file, this.#openFile) };
      } catch (error) {
        if (!(error instanceof ConfigError)) throw error;
        reason ||= ` (${error.message})`;
      }
    }
    throw new ConfigError(
      `the ${role} "${names[0]}" of ${child.name} is missing: put it beside that file, or give it too${reason}`,
    );
  }
}
