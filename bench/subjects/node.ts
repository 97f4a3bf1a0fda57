import { fork } from "node:child_process";
import { once } from "node:events";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { machineOptions, type Start } from "../subject.ts";
import { watchChild } from "./child.ts";

/** Runs the built library of the `checkout`. `flags` are for Node itself, such as --cpu-prof. */
export function nodeSubject(checkout: string, flags: string[]): Start {
  const library = pathToFileURL(resolve(checkout, "lib/node/index.js")).href;
  return async (spec, listener) => {
    const startedAt = performance.now();
    const child = fork(join(import.meta.dirname, "node-machine.js"), [library, JSON.stringify(machineOptions(spec))], {
      execArgv: flags,
      env: { ...process.env, ...spec.env },
      stdio: ["pipe", "pipe", "inherit", "ipc"],
    });
    const stop = watchChild(child, "tabvisor", listener);
    child.stdout?.setEncoding("utf8").on("data", (text: string) => listener.output(text));
    return {
      startedAt,
      pid: child.pid ?? 0,
      write: (input) => void child.stdin?.write(input),
      inspect: async (path) => (child.send(path), (await once(child, "message"))[0]),
      async measure(source, argument) {
        child.send({ source, argument });
        const [{ result, error }] = (await once(child, "message")) as [{ result?: unknown; error?: string }];
        if (error !== undefined) throw new Error(error);
        return result;
      },
      stop,
    };
  };
}
