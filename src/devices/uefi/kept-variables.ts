import { sameBytes } from "../../firmware/nvram/bytes.ts";
import { encodeNvramFile } from "../../firmware/nvram/file-format.ts";
import { openNvram, type OpenNvramOptions } from "../../firmware/nvram/open-store.ts";
import type { Variable } from "../../firmware/nvram/variable.ts";
import { Nvram } from "../../firmware/nvram/variable-services.ts";
import { hasMovedOn, type Revert } from "../../state/moved-on.ts";

/** A machine's UEFI variables, and the file that keeps them. The machine lets go of that file whenever its guest is not running. */
export class KeptVariables {
  /** The variables. They stay readable after the file has been released. */
  nvram = new Nvram();
  /** A path in Node, and a name in a browser. Without one, the variables are in memory. */
  readonly file: string | undefined;
  readonly #options: OpenNvramOptions;
  #opening: Promise<void> | undefined;
  /** What the file held when it was last opened. */
  #stored: readonly Variable[] = [];

  constructor(options: OpenNvramOptions = {}) {
    this.file = options.file;
    this.#options = options;
  }

  /** Returns the variables for changing. If the file was released, it is opened and read again. */
  async open(): Promise<Nvram> {
    this.#opening ??= openNvram(this.#options).then((nvram) => {
      this.nvram = nvram;
      this.#stored = nvram.list();
    });
    await this.#opening.catch((error: unknown) => {
      this.#opening = undefined;
      throw error;
    });
    return this.nvram;
  }

  /** As `open`, but for a change by the machine's owner. The volatile variables of the last boot stay visible until the next. */
  async openToChange(): Promise<Nvram> {
    const shown = this.nvram;
    const nvram = await this.open();
    if (nvram !== shown) nvram.takeBootFrom(shown);
    return nvram;
  }

  /** Lets other machines have the file. */
  async release(): Promise<void> {
    const opening = this.#opening;
    if (this.file === undefined || !opening) return;
    this.#opening = undefined;
    await opening.then(
      () => this.nvram.close(),
      () => undefined,
    );
  }

  /** Takes the file back after `release`, for a guest that goes on. */
  async reclaim(): Promise<void> {
    const state = this.nvram.save();
    (await this.open()).restore(state);
  }

  /** Compares the file with the variables that a snapshot has put in place of its own. An empty file has nothing to lose. */
  checkRestored(mayRevert: boolean): Revert | undefined {
    if (this.file === undefined || sameBytes(encodeNvramFile(this.#stored), encodeNvramFile(this.nvram.list()))) return undefined;
    if (this.#stored.length > 0 && !mayRevert) throw hasMovedOn(`${this.file}, which keeps the UEFI variables,`);
    return () => this.nvram.store();
  }
}
