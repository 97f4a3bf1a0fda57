import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished, vi } from "vitest";
import { HandleStore } from "../handles/store.ts";
import { LocalVolume } from "../volume.ts";
import { FakeDisk } from "./fake-handles.ts";

/** A folder to share, in a scratch folder that also takes its metadata. */
export function scratchShare() {
  const outside = mkdtempSync(join(tmpdir(), "tabvisor-share-"));
  vi.stubEnv("XDG_STATE_HOME", join(outside, "state"));
  onTestFinished(() => rmSync(outside, { recursive: true, force: true }));
  mkdirSync(join(outside, "shared"));
  return { outside, folder: join(outside, "shared") };
}

export async function handleVolume(disk = new FakeDisk()) {
  const defaults = { uid: 0, gid: 0, fileMask: 0, directoryMask: 0 };
  return new LocalVolume(await HandleStore.open(disk.folder(), disk.openRecords(), defaults));
}
