import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";

export const ROOT = join(import.meta.dirname, "../..");
export const GUEST = join(ROOT, "build/guest/default");
export const TABVISOR = join(ROOT, "bin/tabvisor.js");

/** Starts a program. `ended` resolves to its exit code and all of its output. */
export function start(program, args, options = {}) {
  const child = spawn(program, args, { timeout: 600_000, killSignal: "SIGKILL", ...options });
  const chunks = [];
  child.stdout.on("data", (chunk) => chunks.push(chunk));
  child.stdin.on("error", () => {});
  const ended = Promise.all([once(child, "close"), buffer(child.stderr)]).then(([[code], stderr]) => {
    const bytes = Buffer.concat(chunks);
    return { code, bytes, stdout: bytes.toString(), stderr: stderr.toString() };
  });
  return { child, ended };
}

export function run(program, args, { input = "", ...options } = {}) {
  const { child, ended } = start(program, args, options);
  child.stdin.end(input);
  return ended;
}

export const tabvisor = (args, options) => run(process.execPath, [TABVISOR, ...args], options);

/** Starts `tabvisor serve`, or another program that prints a URL. */
export async function serve(args, program = TABVISOR, options = {}) {
  const { child, ended } = start(process.execPath, [program, ...args], options);
  const link = await new Promise((resolve, reject) => {
    child.stdout.on("data", (chunk) => /http:\/\/127\S+/.test(chunk) && resolve(/http:\/\/127\S+/.exec(chunk)[0]));
    ended.then(({ stderr }) => reject(new Error(stderr)), reject);
  });
  const { origin, search } = new URL(link);
  const url = `${origin}/`;
  // `link` is what was printed, and has the token in its query.
  return { url, link, search, get: (path) => fetch(url + path + search), stop: () => (child.kill(), ended) };
}

/** A folder that `afterAll` removes. */
export function scratch(afterAll) {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-test-"));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  const file = (name, content) => (writeFileSync(join(folder, name), content), join(folder, name));
  return { folder, file };
}
