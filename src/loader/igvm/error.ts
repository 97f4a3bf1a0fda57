import { ConfigError } from "../../base/errors.ts";

/** An IGVM file breaks the format's rules, or cannot run on this machine. */
export class IgvmError extends ConfigError {
  /** The index, from 0, of the variable header at fault, if one is. */
  readonly header: number | undefined;

  constructor(message: string, header?: number) {
    super(message);
    this.header = header;
  }
}

/** A header with its place in the file, for errors. */
export interface Indexed<Header> {
  readonly index: number;
  readonly header: Header;
}

export function headerError({ index, header }: Indexed<{ type: string }>, problem: string): IgvmError {
  return new IgvmError(`header ${index} (${header.type}): ${problem}`, index);
}

/** Runs `action`, and puts the file's name in front of what it finds wrong. */
export function inFile<Result>(name: string, action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    throw error instanceof IgvmError ? new IgvmError(`${name}: ${error.message}`, error.header) : error;
  }
}
