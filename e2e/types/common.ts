// What a user's compiler must make of the package, in Node and in a browser alike. kits.spec.ts compiles this, and nothing runs it.
import * as tabvisor from "tabvisor";
import { type DiskInput, type FileInput, Machine, type MachineOptions, type Progress, type ShareInput } from "tabvisor";
import { type IgvmFile, readIgvm } from "tabvisor/igvm";
import { openNvram } from "tabvisor/nvram";
import { Partition } from "tabvisor/partition";
import { StorvscManager } from "tabvisor/storvsc";
import { openVolume, type Stat, type Volume } from "tabvisor/volume";

/** `any` and `unknown` are the same as nothing else. */
export type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** The names of the members whose type says nothing. */
type Vague<Type> = {
  [Name in keyof Type]-?: unknown extends Type[Name] ? Name : [NonNullable<Type[Name]>] extends [never] ? Name : never;
}[keyof Type];
type Given = Required<MachineOptions>;

export const checks: true[] = [
  true as Same<Vague<MachineOptions>, never>,
  true as Same<Vague<tabvisor.RestoreOptions>, never>,
  true as Same<Vague<Machine>, never>,
  true as Same<Vague<typeof tabvisor>, never>,
  true as Same<Vague<Volume>, never>,
  true as Same<Vague<StorvscManager>, never>,
  true as Same<Given["guest"], "default" | "debian" | "desktop" | "mshv">,
  true as Same<Given["cpu"], "jit" | "interpreter">,
  true as Same<Given["memory" | "igvmBase"], string | number>,
  true as Same<Given["keep" | "cmdline" | "nvram"], string>,
  true as Same<Given["kernel" | "initrd" | "igvm" | "nvramFrom"], FileInput>,
  true as Same<Given["uefi" | "secureBoot" | "paravisor" | "nested"], boolean>,
  true as Same<Given["trace"], boolean | string | URL>,
  true as Same<Given["video"], boolean | string>,
  true as Same<Given["disks"], readonly DiskInput[]>,
  true as Same<Given["shares"], readonly ShareInput[]>,
  true as Same<Given["timeout"], number | string>,
  true as Same<Given["signal"], AbortSignal>,
  true as Same<Given["onProgress"], (progress: Progress) => void>,
  true as Same<Given["onWarning"], (message: string) => void>,
  true as Same<Machine["console"], tabvisor.MachineConsole>,
  true as Same<Machine["disks"], tabvisor.MachineDisks>,
  true as Same<Machine["vsock"], tabvisor.MachineVsock>,
  true as Same<Machine["kvp"], tabvisor.KeyValuePairs>,
  true as Same<Machine["nvram"], tabvisor.MachineNvram>,
  true as Same<Machine["nested"], tabvisor.MachineNested>,
  true as Same<Machine["trace"], tabvisor.MachineTrace>,
  true as Same<Machine["shares"][string], Volume>,
  true as Same<ReturnType<Machine["exec"]>, Promise<tabvisor.ExecResult>>,
  true as Same<ReturnType<Machine["spawn"]>, tabvisor.GuestProcess>,
  true as Same<ReturnType<Machine["service"]>, Promise<tabvisor.ServiceResult>>,
  true as Same<ReturnType<Machine["health"]>, Promise<tabvisor.GuestHealth>>,
  true as Same<ReturnType<Machine["shutdown" | "restart"]>, Promise<void>>,
  true as Same<ReturnType<Volume["stat"]>, Promise<Stat>>,
  true as Same<ReturnType<typeof readIgvm>, IgvmFile>,
];

const disks = ["a.vhdx", "b.iso,dvd"] as const;
await using vm = await Machine.start({ disks, shares: [{ source: "mem:", tag: "scratch" }] as const, kernel: new Blob([]) });
await vm.exec(["uname", "-m"] as const);
await using restored = await Machine.restore(await vm.save(), { disks: { 0: "a.vhdx" }, lazy: false });
const { port1, port2 } = new MessageChannel();
await Promise.all([restored.migrate(port1), Machine.receive(port2)]);

await using volume = await openVolume("mem:");
await using file = await volume.open("file");
await using partition = await Partition.create();
await using store = await openNvram({ file: "a.nvram" });
export const used = [file.stat(), partition.regions, store];

// @ts-expect-error The option is misspelled.
await Machine.start({ memroy: "1G" });
// @ts-expect-error There is no such processor.
await Machine.start({ cpu: "fast" });
// @ts-expect-error A saved machine has its own memory.
await Machine.restore("a.tabvisor", { memory: "1G" });
// @ts-expect-error A number is no file.
await vm.saveTo(1);
// @ts-expect-error A number is no share.
await Machine.start({ shares: [1] });
// @ts-expect-error The second parameter is internal.
await Machine.start({}, {});
// @ts-expect-error The method is internal.
await vm.writesToFiles();
