import { fileURLToPath } from "node:url";

/** Turns a user's path or URL into a location that means the same in every worker. */
export function locate(file: string | URL): string {
  return String(file).startsWith("file://") ? fileURLToPath(file) : String(file);
}
