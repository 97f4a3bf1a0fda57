#!/usr/bin/env node
import { existsSync } from "node:fs";

// A checkout builds what it lacks. The published package has no scripts/, and lacks nothing.
const setUp = new URL("../scripts/set-up.js", import.meta.url);
if (existsSync(setUp)) {
  const { ensure } = await import(setUp);
  const command = process.argv[2];
  ensure(command === "serve" ? ["lib", "site", "guest"] : ["run", "guest", "agent"].includes(command) ? ["lib", "cpu", "guest"] : ["lib"]);
}
await import("../lib/node/cli.js");
