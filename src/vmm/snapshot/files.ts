// Converts between the files of a machine's configuration and the references to them in a snapshot's header.

import { create } from "@bufbuild/protobuf";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { MiB } from "../../base/size.ts";
import { withoutSecrets } from "../../base/url.ts";
import { blobName } from "../../disk/sources.ts";
import type { ImageFile } from "../../disk/spec.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { type File, FileSchema } from "../../state/snapshot_pb.ts";

/** Content that has no path or URL goes into a snapshot, if it is no larger than this. */
const MAX_EMBEDDED = 256 * MiB;

export class FileNamer {
  readonly attachments: Attachment[] = [];
  readonly #byReference: boolean;
  readonly #guestRoot: ImageFile | undefined;

  /** `byReference` is for a migration. Its attachments are posted through a port, so they may have any size, or be folders. */
  constructor(byReference: boolean, guestRoot: ImageFile | undefined) {
    this.#byReference = byReference;
    this.#guestRoot = guestRoot;
  }

  name(file: string | Attachment): File {
    if (file === this.#guestRoot) return create(FileSchema, { place: { case: "guestRoot", value: true } });
    if (typeof file === "string") {
      // A migration stores nothing, so it may carry a URL whole.
      const value = this.#byReference ? file : withoutSecrets(file);
      return create(FileSchema, { place: { case: "location", value }, hadSecrets: value !== file });
    }
    if (this.#byReference || file instanceof Uint8Array || (file instanceof Blob && file.size <= MAX_EMBEDDED)) return this.attach(file);
    return create(FileSchema, { place: { case: "missing", value: file instanceof Blob ? (blobName(file) ?? "a Blob") : file.name } });
  }

  attach(file: Attachment, name = file instanceof Blob ? blobName(file) : undefined): File {
    if (!this.attachments.includes(file)) this.attachments.push(file);
    return create(FileSchema, { place: { case: "attachment", value: this.attachments.indexOf(file) }, name });
  }
}

export class FileFinder {
  readonly #attachments: Attachment[];
  readonly #guestRoot: ImageFile | undefined;

  constructor(attachments: readonly Attachment[], guestRoot: ImageFile | undefined) {
    this.#attachments = [...attachments];
    this.#guestRoot = guestRoot;
  }

  /** `advice` says how to supply a file that the header could only name. */
  find(file: File | undefined, advice = ""): string | Attachment {
    const place = file?.place;
    if (place?.case === "missing") throw new SavedStateError(`the saved machine used ${place.value}, which it could not keep${advice}`);
    const found =
      place?.case === "attachment"
        ? this.#attachment(place.value, file!.name)
        : place?.case === "guestRoot"
          ? this.#guestRoot
          : place?.value;
    checkState(found, "a file");
    return found;
  }

  image(file: File | undefined, advice?: string): ImageFile {
    const found = this.find(file, advice);
    checkState(typeof found === "string" || found instanceof Blob || found instanceof Uint8Array, "a file");
    return found;
  }

  async bytes(file: File | undefined): Promise<Uint8Array<ArrayBuffer>> {
    const found = this.image(file);
    checkState(typeof found !== "string", "a boot file");
    return new Uint8Array(found instanceof Blob ? await found.arrayBuffer() : found);
  }

  /** A snapshot holds only a file's bytes, so the file gets its name back here. */
  #attachment(index: number, name: string): Attachment | undefined {
    const found = this.#attachments[index];
    if (name && found instanceof Blob && blobName(found) === undefined) this.#attachments[index] = new globalThis.File([found], name);
    return this.#attachments[index];
  }
}
