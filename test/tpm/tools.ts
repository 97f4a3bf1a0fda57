// Lets tpm2-tools on the host talk to a TPM, which is either ours or swtpm, through swtpm's own protocol on the loopback interface.

import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { FIRST_TRANSIENT, Limit } from "../../src/devices/tpm/protocol/constants.ts";
import { encodeCommand } from "../../src/devices/tpm/testing/driver.ts";
import { run, start } from "../support/command.ts";

type Send = (request: Uint8Array) => Promise<Uint8Array>;

const SCENARIO_FOLDER = join(import.meta.dirname, "scenarios");
export const SCENARIOS = readdirSync(SCENARIO_FOLDER).map((name) => name.replace(/\.sh$/, ""));

/** `refused` prints the response code of a tool that must fail, and `hex` prints a file. */
const PRELUDE = `
set -e
refused() { if "$@" > /dev/null 2> errors; then echo "not refused: $*" >&2; exit 1; fi; echo "$2: $(grep -o 'ErrorCode (0x[0-9a-f]*)' errors | head -1)"; }
hex() { od -An -v -tx1 "$1" | tr -d ' \\n'; echo; }
quiet() { "$@" > /dev/null; }
`;

/** A shell script that checks what it can, and prints whatever every TPM must agree on. */
export function scenario(name: string): string {
  return PRELUDE + readFileSync(join(SCENARIO_FOLDER, `${name}.sh`), "utf8");
}

function onMessages(socket, handle: (message: Buffer) => void): void {
  let pending = Buffer.alloc(0);
  socket.on("error", () => {});
  socket.on("data", (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    if (pending.length < 6 || pending.length < pending.readUInt32BE(2)) return;
    handle(pending);
    pending = Buffer.alloc(0);
  });
}

/** swtpm is stopped when the test ends. */
export async function startSwtpm(folder: string): Promise<Send> {
  const state = mkdtempSync(join(folder, "swtpm-"));
  const path = join(state, "socket");
  const flags = ["--tpmstate", `dir=${state}`, "--server", `type=unixio,path=${path}`, "--flags", "not-need-init,startup-clear"];
  const { child, ended } = start("swtpm", ["socket", "--tpm2", ...flags]);
  onTestFinished(async () => void (child.kill(), await ended));
  while (!existsSync(path)) await Promise.race([setTimeout(10), ended.then(({ stderr }) => Promise.reject(new Error(stderr)))]);
  const socket = connect(path);
  let answer;
  onMessages(socket, (response) => answer(response));
  return (request) => new Promise((resolve) => ((answer = resolve), socket.write(request)));
}

/** The protocol has a second port for control, which must follow the first. */
async function listenOnPair(data, control): Promise<number> {
  for (;;) {
    await once(data.listen(0, "127.0.0.1"), "listening");
    const { port } = data.address();
    if (await once(control.listen(port + 1, "127.0.0.1"), "listening").catch(() => false)) return port;
    await once(data.close(), "close");
  }
}

/** Each tool begins on the control port. The objects that the last one left are flushed then, as a resource manager would have done. */
export async function runTools(send: Send, script: string, folder: string) {
  const data = createServer((socket) => onMessages(socket, async (request) => socket.write(await send(new Uint8Array(request)))));
  const control = createServer((socket) => {
    socket.on("error", () => {});
    socket.on("data", async () => {
      for (let slot = 0; slot < Limit.transientObjects; slot++)
        await send(encodeCommand("FlushContext", { flushHandle: FIRST_TRANSIENT + slot }));
      socket.write(new Uint8Array(4));
    });
  });
  const env = { ...process.env, TPM2TOOLS_TCTI: `swtpm:host=127.0.0.1,port=${await listenOnPair(data, control)}` };
  try {
    return await run("sh", ["-c", script], { env, cwd: mkdtempSync(join(folder, "tools-")) });
  } finally {
    data.close();
    control.close();
  }
}
