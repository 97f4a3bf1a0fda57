// The pages that a parent has deposited for a partition. The hypervisor keeps its tables elsewhere, out of the parent's reach, but pays
// for each with a page of the pool. A page that pays for something cannot be withdrawn.
import type { AtomicWords } from "../atomic-words.ts";
import { HypercallError } from "../hypercalls/call.ts";

/** What each thing takes from a pool, in pages. A partition and a port are paid for by the parent's own pool. */
export const COST = { partition: 1, port: 1, initialization: 8, vp: 42, table: 1, connection: 1 } as const;

const [FIRST, DEPOSITED, USED] = [0, 4, 8];
/** The link of a list's last page. No page of RAM has this number. */
const END = 1;

/** Pages are named by their numbers in the shared memory. */
export class Pool {
  readonly #record: AtomicWords;
  readonly #at: number;
  readonly #links: Uint32Array;

  /** The pool takes three words of a record. All pools share `links`. */
  constructor(record: AtomicWords, at: number, links: Uint32Array) {
    this.#record = record;
    this.#at = at;
    this.#links = links;
  }

  get deposited(): number {
    return this.#record.u32(this.#at + DEPOSITED);
  }

  get used(): number {
    return this.#record.u32(this.#at + USED);
  }

  /** Takes all of the pages, or none. Linux frees them all if the call fails. */
  deposit(pages: readonly number[]): void {
    if (new Set(pages).size !== pages.length || pages.some((page) => this.#links[page] !== 0)) {
      throw new HypercallError("operationDenied", "a page is deposited already");
    }
    for (const page of pages) {
      this.#links[page] = this.#record.u32(this.#at + FIRST) || END;
      this.#record.setU32(this.#at + FIRST, page);
    }
    this.#record.add(this.#at + DEPOSITED, pages.length);
  }

  /** Gives up a page that pays for nothing, if there is one. */
  withdraw(): number | undefined {
    if (this.deposited === this.used) return undefined;
    const page = this.#record.u32(this.#at + FIRST);
    this.#record.setU32(this.#at + FIRST, this.#links[page] === END ? 0 : this.#links[page]!);
    this.#links[page] = 0;
    this.#record.add(this.#at + DEPOSITED, -1);
    return page;
  }

  charge(pages: number): void {
    if (this.used + pages > this.deposited) throw new HypercallError("insufficientMemory", "the pool lacks pages");
    this.#record.add(this.#at + USED, pages);
  }

  refund(pages: number): void {
    this.#record.add(this.#at + USED, -pages);
  }

  /** From the latest to the first. A list that another thread is changing may come out wrong, but it ends. */
  pages(): number[] {
    const pages: number[] = [];
    const count = this.deposited;
    for (let page = this.#record.u32(this.#at + FIRST); page > END && pages.length < count; page = this.#links[page]!) pages.push(page);
    return pages;
  }

  /** Forgets every page, for a reset of the machine. */
  clear(): void {
    this.refund(this.used);
    while (this.withdraw() !== undefined);
  }
}
