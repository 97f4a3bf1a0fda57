import { mkdirSync } from "node:fs";
import { test } from "vitest";
import { MiB } from "../../base/size.ts";
import { contentOf, scratchFolder } from "../testing/files.ts";
import { cutPowerRepeatedly } from "../testing/power-cut.ts";
import { VHD_KINDS } from "../testing/vhd-kinds.ts";

const SIZE = 5 * MiB;
const path = scratchFolder();

// A parent is opened read-only, and these files refuse a write to such a file.
test.each(Object.entries(VHD_KINDS))("%s keeps every flushed write through power cuts", async (name, { make, judge }) => {
  const [folder, file] = [path(name), path(`${name}/${name}`)];
  mkdirSync(folder);
  await make(file, SIZE);
  await cutPowerRepeatedly({ folder, disk: name, rounds: 5, seed: name.length, maxSize: SIZE });
  await judge(file, await contentOf(file));
});
