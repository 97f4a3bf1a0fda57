import { spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Archive } from "../../guest/apt/archive.ts";
import { readAptConfig } from "../../guest/apt/config.ts";
import { Cache, cacheFolder } from "../../guest/cache.ts";
import { Inputs, resolvePackages } from "../../guest/inputs.ts";
import type { Start } from "../subject.ts";
import { watchChild } from "./child.ts";

/** The guest's own BusyBox, and the system's other programs. */
export const startHost: Start = async (_, listener) => {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  const busybox = await new Inputs(archive, await resolvePackages(archive, false)).unpack("busybox");
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-bench-"));
  writeFileSync(join(folder, "busybox"), busybox.get("usr/bin/busybox").data, { mode: 0o755 });

  const startedAt = performance.now();
  const child = spawn("/bin/sh", { cwd: folder, env: { PATH: `${folder}:/usr/bin:/bin:${dirname(process.execPath)}`, LANG: "C.UTF-8" } });
  const stop = watchChild(child, "the shell", listener);
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding("utf8").on("data", (text: string) => listener.output(text));
  return {
    startedAt,
    pid: child.pid ?? 0,
    write: (input) => void child.stdin.write(input),
    stop: () => stop().then(() => rmSync(folder, { recursive: true })),
  };
};
