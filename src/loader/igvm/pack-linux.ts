// Packs Linux into a native file that asks the loader for the memory map, and so boots with any memory size.

import { alignDown, alignUp, PAGE_SIZE } from "../../base/size.ts";
import { BIOS_AREA } from "../../firmware/bios-area.ts";
import { machineLayout, MAX_RAM_SIZE } from "../../memory/layout.ts";
import { rangeLength } from "../../memory/range.ts";
import type { BootSegment } from "../boot-image.ts";
import { type KernelOptions, openLinux } from "../kernel.ts";
import { BootParams, SetupHeader } from "../linux-protocol.ts";
import { encodeCmdline, placeEntry, placeLinux, setHeader } from "../linux.ts";
import { E820, Placement } from "../placement.ts";
import { nativeContext } from "./context.ts";
import type { IgvmFile, IgvmHeader, PageData, ParameterType } from "./model.ts";

const NATIVE = { compatibilityMask: 1 };
const DEFAULT_CMDLINE = "console=ttyS0";

/**
 * Runs before the kernel, whose entry point is in RBP. It adds the loader's memory map (RBX) to the e820 table
 * in the boot parameters (RSI). RDX points to the space between the file's command line and the loader's.
 */
const ENTRY_CODE = [
  [0x48, 0x8d, 0xbe, 0xe4, 0x02, 0x00, 0x00], //       lea rdi, [rsi + e820 entry 1]
  [0xb1, 0x01], //                                     mov cl, 1
  [0x48, 0x8b, 0x43, 0x08], //                   next: mov rax, [rbx + pages]
  [0x48, 0xc1, 0xe0, 0x0c], //                         shl rax, 12
  [0x74, 0x2a], //                                     jz done
  [0x48, 0x89, 0x47, 0x08], //                         mov [rdi + length], rax
  [0x48, 0x8b, 0x03], //                               mov rax, [rbx + first page]
  [0x48, 0xc1, 0xe0, 0x0c], //                         shl rax, 12
  [0x48, 0x89, 0x07], //                               mov [rdi + start], rax
  [0x66, 0x83, 0x7b, 0x10, 0x01], //                   cmp word [rbx + type], 1
  [0xb8, 0x02, 0x00, 0x00, 0x00], //                   mov eax, reserved
  [0x83, 0xd8, 0x00], //                               sbb eax, 0 ; type 0 is RAM
  [0x89, 0x47, 0x10], //                               mov [rdi + type], eax
  [0x48, 0x83, 0xc3, 0x18], //                         add rbx, 24
  [0x48, 0x83, 0xc7, 0x14], //                         add rdi, 20
  [0xfe, 0xc1], //                                     inc cl
  [0x79, 0xcc], //                                     jns next ; the table has 128 entries
  [0x88, 0x8e, 0xe8, 0x01, 0x00, 0x00], //       done: mov [rsi + e820 count], cl
  [0x80, 0x7a, 0x01, 0x00], //                         cmp byte [rdx + 1], 0
  [0x75, 0x03], //                                     jne start
  [0xc6, 0x02, 0x00], //                               mov byte [rdx], 0 ; the loader added nothing
  [0xff, 0xe5], //                              start: jmp rbp
].flat();

function isZero(bytes: Uint8Array): boolean {
  for (let at = 0; at < bytes.length; at++) if (bytes[at] !== 0) return false;
  return true;
}

/** Segments may share a page. Pages of zeros take no room in the file. */
function pagesOf(segments: readonly BootSegment[]): PageData[] {
  const pages = new Map<number, Uint8Array>();
  for (const { start, end, bytes } of segments) {
    for (let gpa = alignDown(start, PAGE_SIZE); gpa < end; gpa += PAGE_SIZE) {
      const part = bytes.subarray(Math.max(0, gpa - start), gpa + PAGE_SIZE - start);
      const page = part.length === PAGE_SIZE ? part : (pages.get(gpa) ?? new Uint8Array(PAGE_SIZE));
      if (page !== part) page.set(part, Math.max(0, start - gpa));
      pages.set(gpa, page);
    }
  }
  return Array.from(pages.keys())
    .sort((a, b) => a - b)
    .map((gpa) => {
      const data = pages.get(gpa)!;
      return { type: "pageData", gpa: BigInt(gpa), ...NATIVE, flags: [], dataType: "normal", ...(!isZero(data) && { data }) };
    });
}

function parameterPage(area: number, gpa: number, type: ParameterType, offset = 0, data?: Uint8Array): IgvmHeader[] {
  return [
    { type: "parameterArea", size: BigInt(PAGE_SIZE), area, ...(data && { data }) },
    { type, area, offset },
    { type: "parameterInsert", gpa: BigInt(gpa), ...NATIVE, area },
  ];
}

/** `kernel` is a bzImage or an ELF vmlinux. A loader's command line is appended to `cmdline`. */
export async function packLinux(options: KernelOptions): Promise<IgvmFile> {
  const { initrd = new Uint8Array(0), cmdline = DEFAULT_CMDLINE } = options;
  const kernel = await openLinux(options);
  const placement = new Placement(machineLayout(MAX_RAM_SIZE));
  const params = placeLinux(placement, kernel, initrd, "low");
  const state = placeEntry(placement, kernel, params);
  const entry = placement.addLow("entry code", Uint8Array.from(ENTRY_CODE));
  const contents = [...placement.segments];
  const memoryMap = placement.addLow("memory map", new Uint8Array(PAGE_SIZE));

  // The text is placed so that its limit is the end of its page. A loader then refuses a command line that is too long for the kernel.
  const limit = Math.min(SetupHeader.read(kernel.setupHeader).cmdlineLimit, PAGE_SIZE - 1);
  const textPage = new Uint8Array(PAGE_SIZE);
  const textGpa = placement.addLow("command line", textPage);
  const textOffset = PAGE_SIZE - limit - 1;
  const text = encodeCmdline(cmdline, limit - 1);
  const spaceOffset = textOffset + text.length - 1;
  textPage.set(text, textOffset);
  textPage[spaceOffset] = " ".charCodeAt(0);
  setHeader(params, { cmdlineAddress: textGpa + (cmdline === "" ? spaceOffset + 1 : textOffset) });
  // The kernel finds the machine's ACPI tables by searching this area, so it must not be given out as RAM.
  BootParams.write(params, { e820: [{ start: BIOS_AREA.start, length: rangeLength(BIOS_AREA), type: E820.reserved }] });

  const registers = { rip: BigInt(entry), rbp: state.rip, rbx: BigInt(memoryMap), rdx: BigInt(textGpa + spaceOffset) };
  const kernelStart = alignDown(kernel.extent.start, PAGE_SIZE);
  const kernelSize = alignUp(kernel.extent.end, PAGE_SIZE) - kernelStart;
  const headers: IgvmHeader[] = [
    { type: "supportedPlatform", ...NATIVE, highestVtl: 0, platformType: "native", platformVersion: 1, sharedGpaBoundary: 0n },
    { type: "requiredMemory", gpa: BigInt(kernelStart), ...NATIVE, size: kernelSize, flags: [] },
    ...parameterPage(0, memoryMap, "memoryMap"),
    ...parameterPage(1, textGpa, "commandLine", spaceOffset + 1, textPage),
    ...pagesOf(contents),
    { type: "vpContext", gpa: 0n, ...NATIVE, vpIndex: 0, data: nativeContext({ ...state, ...registers }) },
  ];
  return { version: 2, architecture: "x64", pageSize: PAGE_SIZE, headers };
}
