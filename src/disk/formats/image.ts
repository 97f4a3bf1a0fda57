import { explainEnding } from "../../base/endings.ts";
import { ConfigError, errorMessage, GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import type { ByteSource, OpenFile } from "../byte-source.ts";
import type { Disk, SectorSize } from "../disk.ts";
import { blobSource, bytesSource, withLastingFlushFailure } from "../sources.ts";
import { DISK_ENDINGS, type ImageFile, isUrl, MAX_PARENTS } from "../spec.ts";
import { detectFormat, type ImageFormat, isArchive } from "./detect.ts";
import { isGuestRoot } from "./guest-root.ts";
import { damaged, MappedDisk, type MappedImage, type ParentLink } from "./mapped-disk.ts";
import { readQcow2 } from "./qcow2.ts";
import { RawDisk } from "./raw.ts";
import { fileName, type GivenFiles, parentOption, type Reference } from "./related-files.ts";
import { NotTheParent, RelatedSearch } from "./related-search.ts";
import { VhdType } from "./vhd-format.ts";
import { FixedVhd, readFooter, readSparseVhd } from "./vhd.ts";
import { readVhdx } from "./vhdx.ts";
import { refusePlaceholder, refuseWrongFile } from "./wrong-file.ts";

export interface ImageRequest {
  readonly file: ImageFile;
  /** If true, the file is a raw image, whatever its content looks like. */
  readonly raw?: boolean;
  /** If true, a local file is opened for writing, unless it is a disc image. */
  readonly writable?: boolean;
  readonly sectorSize?: SectorSize;
  readonly given?: GivenFiles;
}

/** How a parent was reached. */
interface Descent {
  /** The images that lead to the parent, from the top down. */
  readonly children: readonly ImageFile[];
  readonly child: ByteSource;
  readonly link: ParentLink;
  /** Every file that has been tried as a parent of the disk. */
  readonly tried: Set<ImageFile>;
}

const LEAVE_ALONE = "to leave it as it is, put memdiff: before the disk or ,ro after it";

type Image = Disk & { readonly linkId?: Guid };

function refusal({ name }: ByteSource, format: ImageFormat): ConfigError {
  if (format === "layer") return new ConfigError(`${name} is a layer, not an image: open it as diff:${name}:DISK`);
  const advice = isArchive(format) ? "unpack it first" : "convert it with qemu-img convert -O qcow2";
  return new ConfigError(
    `the disk image ${name} is in ${format} format, which is not supported: ${advice}, or use its bytes as they are with raw:`,
  );
}

/** Opens an image and its parents. A bad or unsupported one is a `ConfigError`. */
export async function openImage(request: ImageRequest, openFile: OpenFile): Promise<Disk> {
  return new ImageOpener(request, openFile).open(await openTop(request, openFile));
}

/** Checks an image, and gives the files that it is made of, its own first. */
export async function filesOfImage(request: ImageRequest, openFile: OpenFile): Promise<ImageFile[]> {
  const opener = new ImageOpener(request, openFile);
  await (await opener.open(await openTop(request, openFile))).close();
  return opener.files;
}

function openTop({ file }: ImageRequest, openFile: OpenFile): Promise<ByteSource> {
  return openSource(file, openFile).catch((error: unknown) => Promise.reject(explainEnding(error, file, DISK_ENDINGS)));
}

export async function openSource(file: ImageFile, openFile: OpenFile): Promise<ByteSource> {
  if (typeof file === "string") return openFile(file, { writable: false });
  return ArrayBuffer.isView(file) ? bytesSource(file) : blobSource(file);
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
      // A structure that is cut short throws `GuestError`, which here means a damaged file.
      if (error instanceof GuestError) throw damaged(source, error.message);
      throw new ConfigError(`cannot read the disk image ${source.name}: ${errorMessage(error)}`, { cause: error });
    }
  }

  async #read(source: ByteSource): Promise<Image> {
    const { file, raw, sectorSize = source.sectorSize ?? 512 } = this.#request;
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
      // Close the file first, because our own reader's lock would keep the writer out.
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
    const search = await this.#search("data file", [path], source);
    const { file, data } = await search.dataFile(async (found, opened) => ({ file: found, data: opened }));
    this.#opened.add(data);
    this.files.push(file);
    await refusePlaceholder(data, "");
    if (!source.writable) return data;
    if (!this.#request.given?.files?.includes(file)) {
      const advice = `add ${parentOption(data.name)} to the disk to let the guest write that file`;
      throw new ConfigError(`${source.name} keeps its data in ${data.name}: ${advice}; ${LEAVE_ALONE}`);
    }
    const writable = await this.#forWriting(file, data);
    if (!writable.writable) throw new ConfigError(`the data file ${data.name} of ${source.name} cannot be written; ${LEAVE_ALONE}`);
    return writable;
  }

  async #openParent(child: ByteSource, link: ParentLink): Promise<Disk> {
    if (this.#chain.length > MAX_PARENTS) throw new ConfigError(`a disk image may have ${MAX_PARENTS} parents`);
    const search = await this.#search("parent", link.paths, child);
    const descent = { children: this.#chain, child, link, tried: this.#tried };
    const { disk, files } = await search.parent(link.ids !== undefined, this.#tried, async (file, source) => {
      const opener = new ImageOpener({ file, given: this.#request.given }, this.#openFile, descent);
      return { disk: await opener.open(source), files: opener.files };
    });
    this.files.push(...files);
    return disk;
  }

  #search(role: Reference["role"], paths: readonly string[], source: ByteSource): Promise<RelatedSearch> {
    const { file: from, given } = this.#request;
    return RelatedSearch.start({ role, paths, from, source }, [...this.#chain, ...this.files], given, (file) =>
      openSource(file, this.#openFile),
    );
  }
}
