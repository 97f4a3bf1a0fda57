import { Machine, type MachineState } from "tabvisor";
import "tabvisor/element";
import type { Same } from "./common.js";

const folder = await navigator.storage.getDirectory();
const vm = await Machine.start({ shares: [folder] });
await vm.saveTo(await folder.getFileHandle("a.tabvisor"));

const element = document.createElement("tabvisor-vm");
export const started: Promise<Machine> = element.start();
element.addEventListener("statechange", ({ detail }): true => true as Same<typeof detail, MachineState>);
