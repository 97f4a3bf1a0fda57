import { pipeline } from "node:stream/promises";

export async function print(content: string | Uint8Array): Promise<void> {
  await pipeline([content], process.stdout, { end: false }).catch((error: unknown) => {
    // A reader such as `head` has all that it wants.
    if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
  });
}
