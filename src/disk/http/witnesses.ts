import { KiB } from "../../base/size.ts";

const MAX_WITNESSES = 32;
/** The first reads of an image are its headers and tables, which tell images apart best. They are never replaced. */
const PERMANENT = 8;
const WITNESS_SIZE = 64 * KiB;

export interface Witness {
  readonly offset: number;
  readonly bytes: Uint8Array;
}

/** An even sample of what has been read of a file. Another mirror is used only if it has the same bytes there. */
export class Witnesses {
  readonly list: Witness[] = [];
  #seen = 0;

  add(offset: number, bytes: Uint8Array): void {
    const turn = this.#seen++;
    const index = turn < MAX_WITNESSES ? turn : PERMANENT + Math.floor(Math.random() * (turn + 1 - PERMANENT));
    if (index < MAX_WITNESSES) this.list[index] = { offset, bytes: bytes.slice(0, WITNESS_SIZE) };
  }
}
