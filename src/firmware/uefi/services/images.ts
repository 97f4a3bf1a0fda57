// Image services: UEFI specification, section 7.4.

import { logger } from "../../../base/log.ts";
import { type Call, callGuest } from "../call.ts";
import { giveCommandLine } from "../command-line.ts";
import { type DevicePath, encodeDevicePath, fileNameOf } from "../device-path.ts";
import { devicePathToText } from "../device-path-text.ts";
import type { Firmware, Service } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { LoadedImage } from "../loaded-image.ts";
import { MemoryType } from "../pages.ts";
import { loadPe, parsePe, Subsystem } from "../pe.ts";
import type { Saved } from "../saved.ts";
import type { Image } from "../state_pb.ts";
import { fail, isError, Status } from "../status.ts";
import { removeEvent } from "./events.ts";
import { readImageFile } from "./image-file.ts";
import { locateDevice } from "./protocols.ts";

const log = logger("uefi");

const LOADED_IMAGE_REVISION = 0x1000;
export const MAX_IMAGES = 256;
const MAX_NAME_LENGTH = 300;

const MEMORY_BY_SUBSYSTEM: Readonly<Record<number, { codeType: number; dataType: number }>> = {
  [Subsystem.application]: { codeType: MemoryType.loaderCode, dataType: MemoryType.loaderData },
  [Subsystem.bootDriver]: { codeType: MemoryType.bootCode, dataType: MemoryType.bootData },
  [Subsystem.runtimeDriver]: { codeType: MemoryType.runtimeCode, dataType: MemoryType.runtimeData },
};

/** Stores a loaded image protocol. `paths` are stored in the same block, so that they are freed with it. */
export function storeLoadedImage(
  fw: Firmware,
  fields: Parameters<typeof LoadedImage.encode>[0],
  paths: Uint8Array = new Uint8Array(),
): number {
  const bytes = new Uint8Array(LoadedImage.size + paths.length);
  LoadedImage.write(bytes, { revision: LOADED_IMAGE_REVISION, systemTable: fw.globals.data, ...fields });
  bytes.set(paths, LoadedImage.size);
  return fw.store(bytes);
}

/** Names an image for people to read, as in "\EFI\BOOT\BOOTX64.EFI on LUN 0, partition 1". */
export function describeImage(fw: Firmware, path: DevicePath): string {
  const source = locateDevice(fw, Protocol.devicePath, path);
  const device = fw.devices.find(({ handle }) => handle === source?.installed.handle);
  const file = source && fileNameOf(source.rest);
  const name = file ? (device ? `${file} on ${device.name}` : file) : devicePathToText(path) || "an image in memory";
  return name.slice(0, MAX_NAME_LENGTH);
}

function createImage(fw: Firmware, parent: number, path: DevicePath, file: Uint8Array): number {
  if (fw.images.size >= MAX_IMAGES) fail("OUT_OF_RESOURCES", `at most ${MAX_IMAGES} images are loaded at once`);
  const pe = parsePe(file);
  const { size, subsystem, alignment, relocations } = pe;
  const types = MEMORY_BY_SUBSYSTEM[subsystem]!;
  const base = fw.pages.allocate(types.codeType, size, { alignment, at: pe.fixed ? Number(pe.base) : undefined, internal: true });
  let protocol = 0;
  try {
    loadPe(fw.memory, base, pe);
    const source = locateDevice(fw, Protocol.devicePath, path);
    protocol = storeLoadedImage(fw, { parent, device: source?.installed.handle, base, size, ...types }, encodeDevicePath(path));
    const wholePath = path.length > 0 ? protocol + LoadedImage.size : 0;
    fw.space.setPointer(protocol + LoadedImage.offsets.file, wholePath + (wholePath && (source?.offset ?? 0)));
    const handle = fw.handles.install(0, [
      [Protocol.loadedImage, protocol],
      [Protocol.loadedImagePath, wholePath],
    ]);
    const name = describeImage(fw, path);
    const place = { base, size, entry: base + pe.entry, relocations: relocations.offset, relocationsSize: relocations.size };
    fw.images.set(handle, { handle, protocol, subsystem, name, ...place, started: false, returnSlot: 0, exitData: 0, exitDataSize: 0 });
    return handle;
  } catch (error) {
    fw.pool.free(protocol);
    fw.pages.free(base, size, true);
    throw error;
  }
}

/** Frees an image, and removes anything that it left behind which would call into its memory. */
function destroyImage(fw: Firmware, { handle, protocol, base, size }: Saved<Image>): void {
  const inside = (address: number): boolean => address >= base && address < base + size;
  fw.images.delete(handle);
  for (const event of fw.events.all.values()) if (inside(event.notify)) removeEvent(fw, event);
  for (const installed of fw.handles.interfaces.slice()) {
    installed.openings = installed.openings.filter(({ agent }) => agent !== handle);
    const own = installed.handle === handle && (installed.guid === Protocol.loadedImage || installed.guid === Protocol.loadedImagePath);
    if (own || inside(installed.address)) fw.handles.remove(installed);
  }
  fw.pool.free(protocol);
  fw.pages.free(base, size, true);
}

function imageOf({ images }: Firmware, call: Call): Saved<Image> {
  return images.get(call.pointer(0)) ?? fail("INVALID_PARAMETER", "the handle is not that of an image");
}

const Load = { begin: 0, fetched: 1, judged: 2 };
/** The first two locals form a `FetchedFile`. */
const Local = { buffer: 0, size: 1 };

/** LoadImage calls the security policy through its protocol, because loaders such as systemd-boot replace it with shim's. */
export const loadImage: Service = (fw, call) => {
  const [bootPolicy, parent, path, given, result] = [
    Number(call.flag(0)),
    call.pointer(1),
    call.pointer(2),
    call.pointer(3),
    call.required(5),
  ];
  if (call.step === Load.begin) {
    if (!fw.handles.find(parent, Protocol.loadedImage)) fail("INVALID_PARAMETER", "the parent is not an image");
    if (!given && !path) fail("NOT_FOUND", "there is neither a buffer nor a path");
    if (!given) return callGuest(Load.fetched, fw.entry(readImageFile), path, bootPolicy, call.localAddress(Local.buffer));
  }
  if (call.step === Load.fetched && isError(call.result)) return call.result;
  const [buffer, size] = given ? [given, call.size(4)] : [call.local(Local.buffer), call.local(Local.size)];
  const policy = fw.handles.withProtocol(Protocol.security2)[0]?.address;
  if (call.step !== Load.judged) {
    if (!policy) fail("ACCESS_DENIED", "the Secure Boot policy has been removed");
    return callGuest(Load.judged, fw.space.pointer(policy), policy, path, buffer, given ? call.word(4) : size, bootPolicy);
  }
  try {
    if (isError(call.result)) return call.result;
    fw.space.setPointer(result, createImage(fw, parent, path ? fw.space.path(path) : [], fw.space.read(buffer, size)));
    return Status.SUCCESS;
  } finally {
    if (!given) fw.pool.free(buffer);
  }
};

export const startImage: Service = async (fw, call) => {
  const image = imageOf(fw, call);
  if (call.step === 0) {
    if (image.started) fail("INVALID_PARAMETER", "the image has been started already");
    await giveCommandLine(fw, image);
    log.info(`starting ${image.name}`);
    Object.assign(image, { started: true, returnSlot: call.localAddress(0) });
    call.setLocal(1, fw.events.tpl);
    return callGuest(1, fw.routine("enterImage"), image.handle, fw.globals.data, image.entry, image.returnSlot);
  }
  image.returnSlot = 0;
  fw.events.tpl = call.local(1) & 0x1f;
  if (image.subsystem === Subsystem.application || isError(call.result)) destroyImage(fw, image);
  if (call.pointer(1) && call.pointer(2)) {
    call.output(1, image.exitDataSize);
    call.output(2, image.exitData);
  } else {
    fw.pool.free(image.exitData);
  }
  return call.result;
};

export const exit: Service = (fw, call) => {
  const image = imageOf(fw, call);
  if (!image.started) return destroyImage(fw, image);
  // The stack grows down, so an image that this one started has the lower frame.
  const innermost =
    image.returnSlot !== 0 && [...fw.images.values()].every(({ returnSlot }) => returnSlot === 0 || returnSlot >= image.returnSlot);
  if (!innermost) fail("INVALID_PARAMETER", "the image is not the one that is running");
  Object.assign(image, { exitDataSize: call.pointer(3) && call.pointer(2), exitData: call.pointer(3) });
  return callGuest(1, fw.routine("leaveImage"), image.returnSlot, call.word(1));
};

export const unloadImage: Service = (fw, call) => {
  const image = imageOf(fw, call);
  if (image.started && call.step === 0) {
    const { unload } = fw.space.get(image.protocol, LoadedImage);
    if (!unload || image.returnSlot) fail("UNSUPPORTED", "the image is running, or has no way to unload");
    return callGuest(1, unload, image.handle);
  }
  if (call.step > 0 && isError(call.result)) return call.result;
  return destroyImage(fw, image);
};
