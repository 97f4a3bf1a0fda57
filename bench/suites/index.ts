import type { Suite } from "../suite.ts";
import { busybox } from "./busybox.ts";
import { disk, nvme } from "./disk.ts";
import { igvm } from "./igvm.ts";
import { kernelPackageSuite } from "./kernel-package.ts";
import { machine } from "./machine.ts";
import { nested } from "./nested.ts";
import { network } from "./network.ts";
import { newCode } from "./new-code.ts";
import { panels } from "./panels.ts";
import { paravisor } from "./paravisor.ts";
import { parallelMake, processors } from "./processors.ts";
import { programs } from "./programs.ts";
import { screen } from "./screen.ts";
import { shares } from "./shares.ts";
import { snapshots } from "./snapshots.ts";
import { streams } from "./streams.ts";
import { uefi } from "./uefi.ts";
import { vectors } from "./vectors.ts";

/** A workload's name is unique among all the suites. */
export const SUITES: readonly Suite[] = [
  busybox,
  machine,
  panels,
  programs,
  vectors,
  processors,
  parallelMake,
  disk,
  nvme,
  shares,
  snapshots,
  streams,
  network,
  paravisor,
  igvm,
  kernelPackageSuite,
  uefi,
  newCode,
  screen,
  nested,
];
