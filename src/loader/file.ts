import { ConfigError } from "../base/errors.ts";
import type { Field } from "../base/wire.ts";

/** A kernel's bytes, read with bounds checks whose errors name the file. */
export class KernelFile {
  readonly name: string;
  readonly bytes: Uint8Array;

  constructor(name: string, bytes: Uint8Array) {
    this.name = name;
    this.bytes = bytes;
  }

  slice(offset: number, length: number): Uint8Array {
    const end = offset + length;
    if (offset < 0 || length < 0) throw this.damaged("its header has an impossible offset");
    if (end > this.bytes.length) {
      throw new ConfigError(`${this.name} is truncated: it has ${this.bytes.length} bytes, and needs at least ${end}`);
    }
    return this.bytes.subarray(offset, end);
  }

  read<Value>(type: Field<Value, never>, offset = 0): Value {
    return type.get(this.slice(offset, type.size), 0, true);
  }

  /** Whether the file has `magic` at `offset`. Each character stands for one byte. */
  has(offset: number, magic: string): boolean {
    return Array.from(magic).every((character, index) => this.bytes[offset + index] === character.charCodeAt(0));
  }

  damaged(reason: string): ConfigError {
    return new ConfigError(`${this.name} is damaged: ${reason}`);
  }

  wrongArchitecture(architecture: string): ConfigError {
    return new ConfigError(`${this.name} is built for ${architecture}, and this machine needs an x86-64 kernel`);
  }
}
