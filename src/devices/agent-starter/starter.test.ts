import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { GUEST } from "../../../test/support/command.ts";
import { RawDisk } from "../../disk/formats/raw.ts";
import { bytesSource } from "../../disk/sources.ts";
import { fatImage, withTools } from "../../firmware/uefi/testing/images.ts";
import { AGENT_FILE, MOUNT_SHARES_FILE } from "../../guests/manifest.ts";
import { startScript, systemdCredentials } from "./recipes.ts";
import { isSeed, seedDisc } from "./seed-disc.ts";
import { AgentWatch, type GuestSigns } from "./watch.ts";

test("xorriso reads the seed's disc, and a user's own seed is recognised as a disc or as FAT", async () => {
  const disc = seedDisc({ "user-data": "u".repeat(5000), "meta-data": "m" });
  const { output } = withTools("xorriso -osirrox on -indev image -pvd_info -extract / out; cat out/*", { image: disc });
  expect(output).toMatch(/Volume Id +: CIDATA\n[^]*\nmu{5000}$/);
  const labelled = withTools("mlabel -i image ::cidata", { image: fatImage({}) }).image;
  const images = [disc, labelled, fatImage({}), new Uint8Array(512)];
  expect(await Promise.all(images.map((image) => isSeed(new RawDisk(bytesSource(image)))))).toEqual([true, true, false, false]);
});

test("each credential fits into what systemd 252 reads, and all of them into the 64 KiB that Linux has for SMBIOS strings", () => {
  const [program, mountShares] = [AGENT_FILE, MOUNT_SHARES_FILE].map((name) => readFileSync(join(GUEST, name)));
  const strings = systemdCredentials(startScript({ program, mountShares }));
  expect(strings.filter(({ length }) => length > 4096 - 7)).toEqual([]);
  expect(strings.join().length).toBeLessThan(56 * 1024);
});

/** The second in which each message comes, and its text. */
function watch(signsAt: (second: number) => Partial<GuestSigns>) {
  const [watcher, messages] = [new AgentWatch(), {}];
  const idle = { connected: false, instructions: 0, disks: { requests: 0, busy: false }, hasSystem: true, console: "", hasOwnSeed: false };
  for (let second = 1; second < 2000; second++) {
    for (const [kind, text] of Object.entries(watcher.tick({ ...idle, ...signsAt(second) }))) messages[kind] = `${second}: ${text}`;
  }
  return messages as { warning?: string; failure?: string };
}

test("the wait for the agent ends soon at a prompt, late without one, and never while the guest works", () => {
  const console = "systemd[1]: systemd 249.11-0ubuntu3 running in system mode\r\nubuntu login: ";
  expect(watch(() => ({ console, hasOwnSeed: true })).failure).toMatch(/^5: .*systemd 249 is older.*your own seed.*tabvisor agent FOLDER/);
  expect(watch(() => ({}))).toEqual({ warning: expect.stringMatching(/^20: /), failure: expect.stringMatching(/^150: /) });
  expect(watch(() => ({ hasSystem: false })).failure).toMatch(/boot loader has not started Linux/);
  expect(watch((second) => ({ console, instructions: second * 1e7 }))).toEqual({});
  expect(watch(() => ({ disks: { requests: 1, busy: true } }))).toEqual({});
  expect(watch((second) => ({ console: second > 10 ? console : "", connected: second === 13 }))).toEqual({});
});
