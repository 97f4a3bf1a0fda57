import { medianOf, type Suite } from "../suite.ts";
import { benchFile } from "./scripted.ts";

const NAMES = { stdin: "a command's standard input", stdout: "a command's standard output" } as const;

/** Moves data through a command's streams, from the process or the page that holds the machine. */
export const streams: Suite = {
  name: "streams",
  guest: "default",
  subjects: ["node", "chromium"],
  workloads: ["stdio"],

  async measure({ boot, record }) {
    const { running } = await boot();
    const speeds = (await running.measure!(benchFile("programs/streams.js"), { mib: 128, passes: 3 })) as Record<string, number[]>;
    for (const [stream, name] of Object.entries(NAMES)) record(name, medianOf(speeds[stream]!), "MiB/s");
  },

  targets: (median, subject) => Object.values(NAMES).map((name) => ({ what: `${name}, MiB/s`, value: median(subject, name), atLeast: 50 })),
};
