// Fetches the file of an image through the protocols of its device, which may be a guest's own.

import { struct } from "../../../base/wire.ts";
import { pointer } from "../address-space.ts";
import { type Call, callGuest, type GuestCall } from "../call.ts";
import { fileNameOf } from "../device-path.ts";
import type { Firmware, Service } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { MemoryType } from "../pages.ts";
import { FILE, READ_MODE } from "../protocols/file.ts";
import { fail, isError, Status } from "../status.ts";
import { encodeUcs2 } from "../text.ts";
import { type Located, locateDevice } from "./protocols.ts";

export const FetchedFile = struct("fetched file", { buffer: pointer, size: pointer });

const Step = { begin: 0, volumeOpen: 1, fileOpen: 2, atEnd: 3, measured: 4, rewound: 5, sized: 6, read: 7, closing: 8 };
const Local = { root: 0, file: 1, name: 2, buffer: 3, size: 4, status: 5 };
const END_OF_FILE = -1;

/** Finds the device that offers the file, and says whether it does so as a file system or through LoadFile. */
export function findImageSource(fw: Firmware, path: number, bootPolicy: boolean): (Located & { name?: string }) | undefined {
  const nodes = fw.space.path(path);
  const volume = locateDevice(fw, Protocol.fileSystem, nodes);
  const name = volume && fileNameOf(volume.rest);
  if (volume && name) return { ...volume, name };
  return (bootPolicy ? undefined : locateDevice(fw, Protocol.loadFile2, nodes)) ?? locateDevice(fw, Protocol.loadFile, nodes);
}

function callFile({ space }: Firmware, step: number, file: number, method: keyof typeof FILE, ...args: number[]): GuestCall {
  // In the protocol's structure, the function pointers come after the revision.
  return callGuest(step, space.pointer(file + (1 + Object.keys(FILE).indexOf(method)) * pointer.size), file, ...args);
}

function allocateBuffer(fw: Firmware, call: Call): number {
  const buffer = fw.pool.allocate(MemoryType.bootData, fw.space.size(call.localAddress(Local.size)));
  call.setLocal(Local.buffer, buffer);
  return buffer;
}

/** Closes the open files, one in each step, and then returns the status. */
function finish(fw: Firmware, call: Call, status: bigint): bigint | GuestCall {
  call.setLocalStatus(Local.status, status);
  for (const local of [Local.file, Local.root]) {
    const file = call.local(local);
    call.setLocal(local, 0);
    if (file) return callFile(fw, Step.closing, file, "Close");
  }
  fw.pool.free(call.local(Local.name));
  if (isError(status)) fw.pool.free(call.local(Local.buffer));
  else fw.space.set(call.required(2), FetchedFile, { buffer: call.local(Local.buffer), size: call.local(Local.size) });
  return status;
}

/** The arguments are a device path, the boot policy and the address of a `FetchedFile`. The caller frees the buffer. */
export const readImageFile: Service = (fw, call) => {
  const { step, result } = call;
  const [path, bootPolicy] = [call.required(0), call.flag(1)];
  const source = (): Located & { name?: string } => findImageSource(fw, path, bootPolicy) ?? fail("NOT_FOUND", "no device offers the file");
  const loadFile = (next: number, buffer: number): GuestCall => {
    const { installed, offset } = source();
    return callGuest(
      next,
      fw.space.pointer(installed.address),
      installed.address,
      path + offset,
      Number(bootPolicy),
      call.localAddress(Local.size),
      buffer,
    );
  };
  if (step === Step.begin) {
    for (const local of Object.values(Local)) call.setLocal(local, 0);
    const { installed, name } = source();
    if (name === undefined) return loadFile(Step.sized, 0);
    call.setLocal(Local.name, fw.store(encodeUcs2(name)));
    return callGuest(Step.volumeOpen, fw.space.pointer(installed.address + pointer.size), installed.address, call.localAddress(Local.root));
  }
  if (step === Step.closing) return finish(fw, call, call.localStatus(Local.status));
  if (step === Step.sized && result === Status.BUFFER_TOO_SMALL) return loadFile(Step.read, allocateBuffer(fw, call));
  if (isError(result)) {
    // A failed open may have left any value in its output, so that value must not be closed.
    if (step <= Step.fileOpen) call.setLocal(step === Step.volumeOpen ? Local.root : Local.file, 0);
    return finish(fw, call, result);
  }
  const file = call.local(Local.file);
  switch (step) {
    case Step.volumeOpen:
      return callFile(
        fw,
        Step.fileOpen,
        call.local(Local.root),
        "Open",
        call.localAddress(Local.file),
        call.local(Local.name),
        READ_MODE,
        0,
      );
    case Step.fileOpen:
      return callFile(fw, Step.atEnd, file, "SetPosition", END_OF_FILE);
    case Step.atEnd:
      return callFile(fw, Step.measured, file, "GetPosition", call.localAddress(Local.size));
    case Step.measured:
      return callFile(fw, Step.rewound, file, "SetPosition", 0);
    case Step.rewound:
      return callFile(fw, Step.read, file, "Read", call.localAddress(Local.size), allocateBuffer(fw, call));
    default:
      return finish(fw, call, result);
  }
};
