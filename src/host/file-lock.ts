// A file has one writer or any number of readers. The system frees a lock when its owner dies, however it dies.
//
// Node has no call for this. On Linux the program flock(1) is given our own descriptor. Its lock belongs to the open file,
// so the lock outlasts the program, costs no further descriptor, and is seen by every process that can reach the inode.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { type BigIntStats, closeSync, constants, openSync, readdirSync } from "node:fs";
import { createServer } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { errorMessage } from "../base/errors.ts";

/** The flags with which `open` takes an flock on macOS and the BSDs. */
const O_SHLOCK = 0x10;
const O_EXLOCK = 0x20;
const WINDOWS_PIPES = "\\\\.\\pipe\\";
/** A batch is limited because a child process needs a second descriptor for each one that it is given, while it starts. */
const MAX_BATCH = 64;
const FIRST_INHERITED = 3;
const NOT_FOUND = "127";
/** A lock is retried because it can outlast its file for a moment: a child that any thread is starting has copies of all descriptors. */
const RETRY_DELAYS_MS = [20, 60, 200];

export interface OpenedFile {
  readonly path: string;
  readonly descriptor: number;
  readonly stats: BigIntStats;
}

/** Call it just before the file is closed. */
export type Unlock = () => void;

interface Request {
  readonly descriptor: number;
  readonly exclusive: boolean;
  resolve(taken: boolean): void;
  reject(error: unknown): void;
}

const requests: Request[] = [];
let serving = false;

/** Starting a process from Node takes milliseconds, so one shell serves all the files that are waiting. */
async function runFlock(batch: readonly Request[]): Promise<void> {
  const script = batch.map(({ exclusive }, index) => `flock -n ${exclusive ? "-x" : "-s"} ${FIRST_INHERITED + index} 2>&1; echo "=$?"`);
  const child = spawn(script.join("\n"), {
    shell: true,
    stdio: ["ignore", "pipe", "ignore", ...batch.map(({ descriptor }) => descriptor)],
    env: { PATH: ["/usr/bin:/bin", process.env.PATH].filter(Boolean).join(":") },
  });
  const [, output] = await Promise.all([once(child, "close"), child.stdout ? text(child.stdout) : ""]);
  const answers = [...output.matchAll(/(.*?)^=(\d+)\n/gms)];
  for (const [index, { resolve, reject }] of batch.entries()) {
    const [, complaint = "", status] = answers[index] ?? [];
    if (status === "0" || (status === "1" && complaint === "")) resolve(status === "0");
    else reject(new Error(status === NOT_FOUND ? "the program flock is missing: install util-linux" : complaint || "flock failed"));
  }
}

async function serveRequests(): Promise<void> {
  while (requests.length > 0) {
    const batch = requests.splice(0, MAX_BATCH);
    await runFlock(batch).catch((error: unknown) => {
      for (const { reject } of batch) reject(new Error(`a shell with the program flock did not start: ${errorMessage(error)}`));
    });
  }
  serving = false;
}

async function lockByProgram({ descriptor }: OpenedFile, exclusive: boolean): Promise<Unlock | undefined> {
  if (!serving) setImmediate(serveRequests);
  serving = true;
  const taken = await new Promise<boolean>((resolve, reject) => requests.push({ descriptor, exclusive, resolve, reject }));
  return taken ? () => undefined : undefined;
}

/** Each user of a file listens on a pipe whose name says so, and then looks for the pipes of the others. */
async function lockByPipes({ stats }: OpenedFile, exclusive: boolean): Promise<Unlock | undefined> {
  const prefix = `tabvisor-lock-${stats.dev}-${stats.ino}-`;
  const own = `${prefix}${exclusive ? "writer" : "reader"}-${crypto.randomUUID()}`;
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen(WINDOWS_PIPES + own), "listening");
  const rivals = exclusive ? prefix : `${prefix}writer`;
  if (!readdirSync(WINDOWS_PIPES).some((name) => name !== own && name.startsWith(rivals))) return () => void server.close();
  server.close();
  return undefined;
}

async function lockByOpening({ path }: OpenedFile, exclusive: boolean): Promise<Unlock | undefined> {
  try {
    const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | (exclusive ? O_EXLOCK : O_SHLOCK));
    return () => closeSync(descriptor);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EAGAIN") return undefined;
    throw error;
  }
}

const LOCKS: Partial<Record<NodeJS.Platform, typeof lockByOpening>> = { linux: lockByProgram, android: lockByProgram, win32: lockByPipes };

/** Locks a file, or gives undefined if someone else has it. If the host cannot lock at all, a writer is refused. */
export async function lockFile(file: OpenedFile, exclusive: boolean): Promise<Unlock | undefined> {
  const lock = LOCKS[process.platform] ?? lockByOpening;
  try {
    for (const delay of RETRY_DELAYS_MS) {
      const unlock = await lock(file, exclusive);
      if (unlock) return unlock;
      await sleep(delay);
    }
    return await lock(file, exclusive);
  } catch (error) {
    // A reader may go without a lock, since it harms nobody and its reads fail if the file changes.
    if (!exclusive) return () => undefined;
    throw new Error(`it cannot be locked: ${errorMessage(error)}`, { cause: error });
  }
}
