// The files that this thread's machine or command reads, so that no output takes the place of one. A machine opens all of its
// disks in its own VMM worker, so the list misses no parent, data file or companion of a layer.

import { type BigIntStats, readdirSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { companionsOf } from "../disk/layers/layer-format.ts";

export type FileRole = "image" | "layer" | "variables" | "name" | "log";

export interface FileUse {
  /** The path as the user gave it. */
  readonly name: string;
  readonly real: string;
  readonly role: FileRole;
  readonly stats: BigIntStats;
}

const openFiles = new Set<FileUse>();
/** The closed files, by real path. A machine closes its files when the guest powers off, and needs them again at a reset. */
const closedFiles = new Map<string, FileUse>();
/** Files that are read whole, such as a kernel, and folders of such files. Nothing is remembered until they are declared. */
let inputs: readonly { name: string; path: string }[] | undefined;

/** Returns undefined for anything that `stat` cannot reach, such as a URL. */
export function statsOf(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true, throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

export function isSameFile(one: BigIntStats, other: BigIntStats | undefined): boolean {
  return one.ino === other?.ino && one.dev === other.dev;
}

export function declareInputs(names: readonly string[]): void {
  inputs = names.map((name) => ({ name, path: resolve(name) }));
}

export function isInInputFolder(path: string): boolean {
  return inputs?.some((input) => input.path === dirname(resolve(path))) ?? false;
}

/** Returns the function to call when the file is closed. */
export function beginUse(use: FileUse): () => void {
  openFiles.add(use);
  return () => {
    openFiles.delete(use);
    if (inputs) closedFiles.set(use.real, use);
  };
}

/** The machine has no further use for the closed files of these names. */
export function forgetFiles(names: readonly string[]): void {
  for (const { name, real } of closedFiles.values()) if (names.includes(name)) closedFiles.delete(real);
}

type Found = Pick<FileUse, "name" | "stats"> & { role?: FileRole };

function lookAt(files: readonly { name: string; path: string }[]): Found[] {
  return files.flatMap(({ name, path }) => {
    const stats = statsOf(path);
    return stats ? [{ name, stats }] : [];
  });
}

function declaredFiles(): Found[] {
  return (inputs ?? []).flatMap((input) => {
    if (!statsOf(input.path)?.isDirectory()) return lookAt([input]);
    return lookAt(readdirSync(input.path).map((entry) => ({ name: join(input.name, entry), path: join(input.path, entry) })));
  });
}

function stillThere(uses: readonly FileUse[]): Found[] {
  return lookAt(uses.map(({ name, real }) => ({ name, path: real })));
}

/** Every file that is, or has been, read. */
export function sourceFiles(): Found[] {
  return [...openFiles, ...stillThere([...closedFiles.values()]), ...declaredFiles()];
}

function refuseAmong(files: readonly Found[], stats: BigIntStats): void {
  const input = files.find((file) => isSameFile(stats, file.stats));
  if (input) throw new Error(`that would destroy ${input.name}, which is in use as ${input.role === "log" ? "a log" : "an input"}`);
}

/** Throws if the file may not be replaced by another. */
export function checkReplaceable(stats: BigIntStats): void {
  // A disk needs its companions again in a later run, even if this one has not looked at them.
  const companions = [...openFiles, ...closedFiles.values()].flatMap(({ name, real }) => [name, real].flatMap(companionsOf));
  refuseAmong([...sourceFiles(), ...lookAt(companions.map((path) => ({ name: path, path })))], stats);
}

/** Throws if the file may not be written in place. If it is already used in the same role, the file's lock decides. */
export function checkWritable(stats: BigIntStats, role: FileRole): void {
  const companions = role === "image" ? [...closedFiles.values()].filter((use) => use.role === "layer") : [];
  refuseAmong([...[...openFiles].filter((use) => use.role !== role), ...stillThere(companions), ...declaredFiles()], stats);
}
