// Writes a machine's memory and registers as an ELF core, laid out as Linux's own /proc/vmcore is.

import { KERNEL_GS_BASE } from "../abi/msrs.ts";
import { alignUp, MiB, PAGE_SIZE } from "../base/size.ts";
import { array, ascii, bytes, concatBytes, reserved, struct, u16, u32, u64, u64Number, u8 } from "../base/wire.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import type { Partition } from "../hv/partition.ts";
import type { DescriptorTable, ProcessorState, Segment } from "../hv/processor-state.ts";
import type { Vp } from "../hv/vp.ts";
import { pagesWithBit } from "../memory/access-bits.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { isRam, type Region } from "../memory/regions.ts";
import { coreInfo, findDirectMap, INFO_NAME, kernelSpace, LinuxFinder } from "./linux.ts";

const Header = struct("ELF header", {
  magic: ascii(4),
  class: u8,
  byteOrder: u8,
  identityVersion: u8,
  padding: reserved(9),
  type: u16,
  machine: u16,
  version: u32,
  entry: u64,
  programHeaders: u64Number,
  sections: u64,
  flags: u32,
  headerSize: u16,
  programHeaderSize: u16,
  programHeaderCount: u16,
  sectionFields: bytes(6),
});
const X86_64_CORE = { magic: "\x7fELF", class: 2, byteOrder: 1, identityVersion: 1, type: 4, machine: 62, version: 1 };

/** `crash` knows a dump of this kind by its alignment of zero. */
const ProgramHeader = struct("ELF program header", {
  type: u32,
  flags: u32,
  offset: u64Number,
  virtual: u64,
  physical: u64Number,
  fileSize: u64Number,
  memorySize: u64Number,
  alignment: u64,
});
const [PT_LOAD, PT_NOTE, ALL_RIGHTS] = [1, 4, 7];

const NoteHeader = struct("ELF note", { nameSize: u32, size: u32, type: u32 });
const NT_PRSTATUS = 1;
const Status = struct("elf_prstatus", { signals: bytes(32), pid: u32, times: bytes(76), registers: array(u64, 27), hasFloats: bytes(8) });

/** ELF has no note for control registers, so they go into the one that QEMU has defined and that readers of dumps know. */
const QemuSegment = struct("QEMU segment", { selector: u32, limit: u32, flags: u32, padding: u32, base: u64 });
const QemuState = struct("QEMU note", {
  version: u32,
  size: u32,
  registers: array(u64, 18),
  segments: array(QemuSegment, 10),
  controls: array(u64, 5),
  kernelGsBase: u64,
});

/** Memory is copied in pieces of this size, so the VMM's thread goes on answering meanwhile. */
const PIECE_PAGES = (4 * MiB) / PAGE_SIZE;

function note(name: string, type: number, content: Uint8Array): Uint8Array {
  const padded = (data: Uint8Array): Uint8Array => concatBytes([data, new Uint8Array(alignUp(data.length, 4) - data.length)]);
  const header = NoteHeader.encode({ nameSize: name.length + 1, size: content.length, type });
  return concatBytes([header, padded(new TextEncoder().encode(`${name}\0`)), padded(content)]);
}

function statusNote(state: ProcessorState, index: number): Uint8Array {
  const { r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, rip, rflags, rsp, cs, ss, ds, es, fs, gs } = state;
  const noSystemCall = -1n;
  const general = [r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, noSystemCall];
  const others = [rip, cs.selector, rflags, rsp, ss.selector, fs.base, gs.base, ds.selector, es.selector, fs.selector, gs.selector];
  return note("CORE", NT_PRSTATUS, Status.encode({ pid: index + 1, registers: [...general, ...others.map(BigInt)] }));
}

function controlNote(vp: Vp): Uint8Array {
  const state = vp.getState();
  const { rax, rbx, rcx, rdx, rsi, rdi, rsp, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rip, rflags, cr0, cr2, cr3, cr4 } = state;
  const { cs, ds, es, fs, gs, ss, ldtr, tr, gdtr, idtr } = state;
  const segments: (DescriptorTable & Partial<Segment>)[] = [cs, ds, es, fs, gs, ss, ldtr, tr, gdtr, idtr];
  const content = QemuState.encode({
    version: 1,
    size: QemuState.size,
    registers: [rax, rbx, rcx, rdx, rsi, rdi, rsp, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rip, rflags],
    segments: segments.map(({ attributes = 0, ...fields }) => ({ ...fields, flags: attributes << 8 })),
    controls: [cr0, 0n, cr2, cr3, cr4],
    kernelGsBase: vp.registers.word(KERNEL_GS_BASE),
  });
  return note("QEMU", 0, content);
}

/** The pages that were never used stay a hole in the file. */
async function writeRegion(sink: ImageSink, position: number, memory: GuestMemory, region: Region): Promise<void> {
  const pages = pagesWithBit(memory.shared, region, "accessed");
  for (let index = 0; index < pages.length;) {
    const first = pages[index]!;
    let count = 1;
    while (count < PIECE_PAGES && pages[index + count] === first + count) count++;
    await sink.write(position + first * PAGE_SIZE, memory.readBytes(region.gpa + first * PAGE_SIZE, count * PAGE_SIZE));
    index += count;
  }
}

/** The partition must be paused, and all of its memory loaded. */
export async function writeCoreDump(partition: Partition, sink: ImageSink): Promise<void> {
  const { memory, vps } = partition;
  const space = kernelSpace(partition);
  const linux = new LinuxFinder().find(space);
  const notes = concatBytes([
    ...vps.map((vp, index) => statusNote(vp.getState(), index)),
    ...vps.map(controlNote),
    ...(linux ? [note(INFO_NAME, 0, new TextEncoder().encode(coreInfo(space, linux)))] : []),
  ]);

  // RAM lies in the file at its physical address plus `start`. The kernel's image is listed a second time, with its own virtual address.
  const directMap = (linux && findDirectMap(space)) ?? 0n;
  const ram = memory.regions.filter(isRam).map(({ gpa, length }) => ({ virtual: directMap + BigInt(gpa), physical: gpa, size: length }));
  const loads = linux ? [{ virtual: linux.text, physical: linux.gpa, size: linux.size }, ...ram] : ram;
  const count = loads.length + 1;
  const notesAt = Header.size + count * ProgramHeader.size;
  const start = alignUp(notesAt + notes.length, PAGE_SIZE);
  const sizes = { programHeaders: Header.size, headerSize: Header.size, programHeaderSize: ProgramHeader.size, programHeaderCount: count };
  const headers = [
    Header.encode({ ...X86_64_CORE, ...sizes }),
    ProgramHeader.encode({ type: PT_NOTE, offset: notesAt, fileSize: notes.length, memorySize: notes.length }),
    ...loads.map(({ size, ...place }) =>
      ProgramHeader.encode({
        type: PT_LOAD,
        flags: ALL_RIGHTS,
        offset: start + place.physical,
        ...place,
        fileSize: size,
        memorySize: size,
      }),
    ),
  ];
  await sink.write(0, concatBytes([...headers, notes]));
  for (const region of memory.regions.filter(isRam)) await writeRegion(sink, start + region.gpa, memory, region);
  await sink.setSize(start + Math.max(...ram.map(({ physical, size }) => physical + size)));
}
