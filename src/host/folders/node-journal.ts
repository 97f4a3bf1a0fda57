// Node has no renameat2, so an exchange or a whiteout takes several steps, during which one file has a temporary name. A note of the
// plan is kept meanwhile. If the process is killed, the next volume that opens the folder finds the note and takes the last step.
import { createHash, randomUUID } from "node:crypto";
import fs from "node:fs";
import { dirname, join } from "node:path";
import * as z from "zod";
import type { Path } from "../../volume/store.ts";

export interface Unfinished {
  /** The temporary name. */
  readonly aside: Path;
  /** The file under the temporary name goes to the first of these names that is free. */
  readonly homes: readonly Path[];
  /** Whether the file is removed if none of those names is free. */
  readonly isSpare: boolean;
}

const Names = z.array(z.string());
const Note = z.object({ version: z.literal(1), pid: z.int(), aside: Names, homes: z.array(Names), isSpare: z.boolean() });
/** The steps take microseconds, so a note this old is abandoned, even if a process with its writer's ID is running. */
const ABANDONED_AFTER_MS = 5000;

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

export class RenameJournal {
  readonly #folder: string;
  readonly #prefix: string;

  constructor(metadataFolder: string, sharedFolder: string) {
    this.#folder = join(dirname(metadataFolder), "renames");
    this.#prefix = `${createHash("sha256").update(sharedFolder).digest("hex").slice(0, 32)}-`;
  }

  /** Returns the function to call after the last step. */
  begin(unfinished: Unfinished): () => void {
    const path = join(this.#folder, `${this.#prefix}${randomUUID()}.json`);
    fs.mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    fs.writeFileSync(path, JSON.stringify({ version: 1, pid: process.pid, ...unfinished }), { mode: 0o600 });
    return () => fs.rmSync(path, { force: true });
  }

  recover(finish: (unfinished: Unfinished) => void): void {
    const names = fs.existsSync(this.#folder) ? fs.readdirSync(this.#folder) : [];
    for (const path of names.filter((name) => name.startsWith(this.#prefix)).map((name) => join(this.#folder, name))) {
      try {
        const note = Note.parse(JSON.parse(fs.readFileSync(path, "utf8")));
        if (isRunning(note.pid) && Date.now() - fs.statSync(path).mtimeMs < ABANDONED_AFTER_MS) continue;
        finish(note);
        fs.rmSync(path, { force: true });
      } catch {
        // The note is still being written, or the folder cannot be changed now. The file stays under its temporary name until later.
      }
    }
  }
}
