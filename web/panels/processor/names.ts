// Turns names into addresses and back, wherever KASLR has put the kernel.

import { ConfigError } from "../../../src/base/errors.ts";
import { hex } from "../../../src/base/inspect.ts";
import type { UserTrap } from "../../../src/debug/debugger.ts";
import type { LinkedSymbol } from "./symbols.ts";

/** An address that is further than this from the symbol before it most likely has nothing to do with that symbol. */
const LARGEST_OBJECT = 0x10_0000n;

/** A file's symbols, at the addresses that the file gives. */
export class SymbolTable {
  readonly fileName: string;
  /** Where the file has Linux's image. It is undefined for another program. */
  readonly image: { text: bigint; end: bigint } | undefined;
  readonly #sorted: readonly LinkedSymbol[];
  readonly #addresses: ReadonlyMap<string, bigint>;

  constructor(fileName: string, sorted: readonly LinkedSymbol[]) {
    this.fileName = fileName;
    this.#sorted = sorted;
    this.#addresses = new Map(sorted.map(({ name, address }) => [name, address]));
    const text = this.#addresses.has("start_kernel") ? this.addressOf("_text") : undefined;
    this.image = text === undefined ? undefined : { text, end: this.addressOf("_end") ?? this.addressOf("_etext") ?? text };
  }

  addressOf(name: string): bigint | undefined {
    return this.#addresses.get(name);
  }

  /** The last symbol at or before an address. */
  before(address: bigint): LinkedSymbol | undefined {
    let [low, high] = [0, this.#sorted.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#sorted[middle]!.address <= address) low = middle + 1;
      else high = middle;
    }
    const symbol = this.#sorted[low - 1];
    return symbol && address - symbol.address < LARGEST_OBJECT ? symbol : undefined;
  }

  isInImage(address: bigint): boolean {
    return this.image !== undefined && address >= this.image.text && address < this.image.end;
  }
}

/** An address as a trap keeps it. */
export type Place = Pick<UserTrap, "address" | "inKernel">;

/** The names of a machine's addresses now. Without a table, there are none. */
export class Names {
  readonly #table: SymbolTable | undefined;
  readonly #text: bigint | undefined;

  /** `text` is where the machine has Linux's `_text`. Until that is known, the kernel's names lead only to places, and not to addresses. */
  constructor(table: SymbolTable | undefined, text: bigint | undefined) {
    this.#table = table;
    this.#text = text;
  }

  addressOf({ address, inKernel }: Place): bigint | undefined {
    if (!inKernel) return address;
    return this.#text === undefined ? undefined : this.#text + address;
  }

  placeOf(address: bigint): Place {
    const image = this.#table?.image;
    const distance = address - (this.#text ?? 0n);
    return image && this.#text && this.#table!.isInImage(image.text + distance) ? { address: distance, inKernel: true } : { address };
  }

  /** The symbol that a place lies in, and how far into it. */
  locate({ address, inKernel }: Place): { name: string; offset: bigint } | undefined {
    const table = this.#table;
    const linked = inKernel ? table?.image && table.image.text + address : address;
    const symbol = linked === undefined ? undefined : table?.before(linked);
    // Outside the running image, the addresses that the kernel was linked for mean nothing.
    if (!symbol || (!inKernel && (table!.isInImage(symbol.address) || symbol.name === "_end"))) return undefined;
    return { name: symbol.name, offset: linked! - symbol.address };
  }

  /** Such as "schedule+0x1c". */
  describe(place: Place): string | undefined {
    const found = this.locate(place);
    return found && (found.offset ? `${found.name}+${hex(found.offset)}` : found.name);
  }

  /** Reads what the user has typed: a register, a name or a hexadecimal address, with perhaps a number added or subtracted. */
  parse(input: string, registers: Readonly<Record<string, bigint>>): Place {
    const [, base = "", sign, amount = "0"] = /^\s*[$%]?([\w.]+)\s*(?:([+-])\s*(0x[\da-f]+|\d+))?\s*$/i.exec(input) ?? [];
    const offset = BigInt(amount) * (sign === "-" ? -1n : 1n);
    const at = (address: bigint): Place => this.placeOf(BigInt.asUintN(64, address + offset));
    if (Object.hasOwn(registers, base.toLowerCase())) return at(registers[base.toLowerCase()]!);
    const table = this.#table;
    const linked = table?.addressOf(base);
    if (linked !== undefined)
      return table!.isInImage(linked) ? { address: linked - table!.image!.text + offset, inKernel: true } : at(linked);
    const [, digits] = /^(?:0x)?([\da-f]{1,16})$/i.exec(base) ?? [];
    if (digits) return at(BigInt(`0x${digits}`));
    if (!base) throw new ConfigError("type a name, a register or a hexadecimal address");
    throw new ConfigError(
      table ? `${table.fileName} has no symbol ${base}` : `to use a name such as ${base}, load a System.map or a vmlinux`,
    );
  }
}
