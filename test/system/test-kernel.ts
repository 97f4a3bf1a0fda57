// A machine for kvm-unit-tests: a partition with the ports and addresses that those tests expect of their host.

import { readFile } from "node:fs/promises";
import { KiB, MiB } from "../../src/base/size.ts";
import { host } from "../../src/host/node.ts";
import { loadBootImage } from "../../src/loader/boot-image.ts";
import { prepareKernel } from "../../src/loader/kernel.ts";
import { machineLayout } from "../../src/memory/layout.ts";
import { createMachineMemory } from "../../src/memory/shared-memory.ts";
import { IOAPIC_PINS } from "../../src/abi/hv-shared.ts";
import { Partition } from "../../src/hv/partition.ts";
import type { SynicPort } from "../../src/hv/synic.ts";
import type { Engine } from "../cpu/test-processor.ts";

const RAM_MIB = 512;
const [LATCH_PORT, EXIT_PORT, INTERRUPT_PORTS, SYNIC_PORT] = [0xe0, 0xf4, 0x2000, 0x3000];
const [DEVICE_RAM, DEVICE_RAM_SIZE] = [0xff00_0000, 64 * KiB];
/** As a BIOS sets up lines 8 to 15. */
const PIC_VECTORS = 0x68;
const [SPURIOUS_VECTOR_MSR, APIC_ENABLED] = [0x80f, 0x1ffn];
const SynicCommand = { interrupt: 3, openMessages: 4, closeMessages: 5, openEvents: 6, closeEvents: 7 };

/** Memory that the processor can reach only by exits. */
function addDeviceRam(partition: Partition): void {
  const bytes = Buffer.alloc(DEVICE_RAM_SIZE + 8);
  partition.addMmio(DEVICE_RAM, DEVICE_RAM_SIZE, {
    read: (offset, size) => BigInt.asUintN(size * 8, bytes.readBigUInt64LE(offset)),
    write: (offset, value, size) => bytes.set(new Uint8Array(BigUint64Array.of(value).buffer, 0, size), offset),
  });
}

function addPorts(partition: Partition, exit: (code: number) => void): void {
  let latched = 0;
  partition.addPorts(LATCH_PORT, 4, { read: () => latched, write: (_, value) => void (latched = value) });
  partition.addPorts(EXIT_PORT, 4, { read: () => 0, write: (_, value) => exit(value) });
  partition.addPorts(INTERRUPT_PORTS, IOAPIC_PINS, {
    read: () => 0,
    write(port, value) {
      const line = port - INTERRUPT_PORTS;
      partition.interruptLine(line).set(value !== 0);
      // Real-mode code expects a PIC. The local APIC stands in for it.
      if (value && !(partition.bootVp.getState().cr0 & 1n)) partition.bootVp.mailbox.injectInterrupt(PIC_VECTORS + line);
    },
  });
}

/** Raises SINTs, and opens connections that send each message or event back to the guest. */
function addSynicEcho(partition: Partition): void {
  const { synic } = partition;
  const connections = new Map<number, SynicPort>();
  let nextFlag = 0;
  const write = (_: number, value: number): void => {
    const [sint = 0, vp = 0, command, id = 0] = new Uint8Array(Uint32Array.of(value).buffer);
    if (command === SynicCommand.interrupt) synic.signalEvent(vp, sint, nextFlag++);
    if (command === SynicCommand.openMessages)
      connections.set(
        id,
        synic.addMessagePort(id, (payload, type) => synic.postMessage(vp, sint, type, payload)),
      );
    if (command === SynicCommand.openEvents)
      connections.set(
        id,
        synic.addEventPort(id, () => synic.signalEvent(vp, sint, id)),
      );
    if (command === SynicCommand.closeMessages || command === SynicCommand.closeEvents) connections.get(id)?.close();
  };
  partition.addPorts(SYNIC_PORT, 4, { read: () => 0, write });
}

/** The console's text, and a last line that says how the test ended. */
export async function runTestKernel(path: string, cmdline: string, cpu: Engine, timeoutMs: number, cpus = 1): Promise<string> {
  const layout = machineLayout(RAM_MIB * MiB);
  // The tests take these settings from their module, in place of QEMU's firmware configuration device.
  const initrd = Buffer.from(`NR_CPUS=${cpus}\nMEMSIZE=${RAM_MIB}\nMEMLIMIT=${RAM_MIB}\n`);
  const image = await prepareKernel({ kernel: await readFile(path), initrd, cmdline }, layout);
  let end!: (reason: string) => void;
  const ended = new Promise<string>((resolve) => (end = resolve));
  const channels = Array.from({ length: cpus }, () => new MessageChannel());
  const workers = channels.map(({ port2 }) => host.startWorker("vp", port2, (error) => end(error.message)));
  const cpuWasm = new Uint8Array(await readFile(host.cpuLocation()));
  const partition = await Partition.create({
    memory: createMachineMemory(layout, cpus),
    cpuWasm,
    cpu,
    cpuModel: "v3",
    vps: channels.map(({ port1 }) => ({ port: port1 })),
    onStop: (stop) => end(stop.message),
  });

  let text = "";
  const uart = partition.uarts[0]!;
  const take = (): void => void (text += Buffer.from(uart.read()).toString().replaceAll("\r", ""));
  uart.peer = { poll: take, flush: take };
  addDeviceRam(partition);
  addPorts(partition, (code) => end(`exit ${code}`));
  addSynicEcho(partition);
  await partition.reset(loadBootImage(partition.memory, image));
  await partition.bootVp.calls.writeMsr(SPURIOUS_VECTOR_MSR, APIC_ENABLED);
  partition.resume();

  const timer = setTimeout(() => end("timed out"), timeoutMs);
  const reason = await ended;
  clearTimeout(timer);
  await partition.pause();
  partition.close();
  await Promise.all(workers.map((worker) => worker.terminate()));
  return `${text}\n${reason}`;
}
