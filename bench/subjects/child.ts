import type { ChildProcess } from "node:child_process";
import type { Listener } from "../subject.ts";

/** Reports a child's end to `listener`, and returns a function that ends the child. */
export function watchChild(child: ChildProcess, name: string, listener: Listener): () => Promise<void> {
  const closed = new Promise<void>((resolve) => {
    child.on("error", (error) => (listener.ended(`cannot run ${name}: ${error.message}`), resolve()));
    child.on("exit", (code, signal) => (listener.ended(`${name} has exited with ${signal ?? code}`), resolve()));
  });
  return () => (child.kill(), closed);
}
