// The files of the user's computer that a machine uses. A link, a stored layer and a snapshot can only name such a file.
import { signal } from "@preact/signals";
import type { DiskInput, MachineOptions } from "../src/index.ts";

/** Stands in a machine's options for a file that the user has to give again. */
export class MissingFile extends File {
  constructor(name: string) {
    super([], name);
  }
}

/** The files that this page's machines have used, so that the user need not give one twice. */
const known = new Map<string, File>();
const keyOf = (name: string, size: number): string => `${size} ${name}`;

/** Every `File` in a machine's options, or in a part of them. */
export function filesIn(value: unknown): File[] {
  if (value instanceof File) return [value];
  return typeof value === "object" && value !== null && !ArrayBuffer.isView(value) ? Object.values(value).flatMap(filesIn) : [];
}

export function missingIn(value: MachineOptions | DiskInput): string[] {
  return [...new Set(filesIn(value).flatMap((file) => (file instanceof MissingFile ? file.name : [])))];
}

/** The same value, with each missing file replaced by the given one of its name. */
export function fillIn<Value>(value: Value, files: readonly File[]): Value {
  if (value instanceof MissingFile) return (files.find(({ name }) => name === value.name) ?? value) as Value;
  if (Array.isArray(value)) return value.map((item: unknown) => fillIn(item, files)) as Value;
  if (typeof value !== "object" || value?.constructor !== Object) return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, fillIn(field, files)])) as Value;
}

export function rememberFiles(options: MachineOptions): void {
  for (const file of filesIn(options)) known.set(keyOf(file.name, file.size), file);
}

export function knownFile(name: string, size: number): File | undefined {
  return known.get(keyOf(name, size));
}

/** A file that has changed since it was chosen can no longer be read, so the next attempt asks for it. */
export function forgetFiles(value: unknown): void {
  for (const { name, size } of filesIn(value)) known.delete(keyOf(name, size));
}

/** The machine of the link, while it waits for the user to give its files again. */
export const waitingMachine = signal<MachineOptions>();
