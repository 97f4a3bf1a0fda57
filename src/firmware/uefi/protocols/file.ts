// The simple file system and file protocols: UEFI specification, sections 13.4 and 13.5.
// An open file is only a path and a position, so it stays right whatever happens to the volume.

import { alignUp, MiB } from "../../../base/size.ts";
import { concatBytes, reserved, struct, u8, u32, u64, u64Number } from "../../../base/wire.ts";
import { type Call, fillBuffer, type Outcome } from "../call.ts";
import { type Entry, fromFatTime, isDirectory, toFatTime } from "../fat/directory.ts";
import { Attribute } from "../fat/format.ts";
import { foldCase } from "../fat/names.ts";
import { FatVolume, MAX_FILE_SIZE, ROOT } from "../fat/volume.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import type { Saved } from "../saved.ts";
import type { OpenFile } from "../state_pb.ts";
import { EfiError, fail, Status } from "../status.ts";
import { encodeUcs2 } from "../text.ts";
import { fromTime, Time, toTime } from "../time.ts";
import { deviceOf, mediumOf } from "./block.ts";

const FileInfo = struct("file information", {
  size: u64Number,
  fileSize: u64Number,
  physicalSize: u64Number,
  created: Time,
  accessed: Time,
  modified: Time,
  attributes: u64Number,
});
const VolumeInfo = struct("file system information", {
  size: u64Number,
  readOnly: u8,
  padding: reserved(7),
  volumeSize: u64Number,
  free: u64Number,
  blockSize: u32,
});
const Info = {
  file: "09576e92-6d3f-11d2-8e39-00a0c969723b",
  volume: "09576e93-6d3f-11d2-8e39-00a0c969723b",
  label: "db47d7d3-fe81-11d3-9a35-0090273fc14d",
};
const FILE_REVISION = 0x1_0000;
export const READ_MODE = 1;
const [WRITE_MODE, CREATE_MODE] = [3n, (1n << 63n) | 3n];
const VALID_ATTRIBUTES = Attribute.readOnly | Attribute.hidden | Attribute.system | Attribute.directory | Attribute.archive;
export const MAX_OPEN_FILES = 1024;
export const MAX_PATH_LENGTH = 1024;
export const MAX_PATH_DEPTH = 32;
const MAX_CACHED_VOLUMES = 4;
/** One exit reads at most this many bytes, so that a pause need not wait for a whole initrd. */
const READ_SIZE = 4 * MiB;

type File = Saved<OpenFile>;

interface Opened {
  readonly file: File;
  readonly volume: FatVolume;
  readonly entry: Entry;
}

function fileOf({ files }: Firmware, call: Call): File {
  return files.get(call.pointer(0)) ?? fail("INVALID_PARAMETER", "there is no such open file");
}

async function volumeOf(fw: Firmware, address: number): Promise<FatVolume> {
  const device = fw.devices.find((each) => each.address === address) ?? fail("NO_MEDIA", "the device is gone");
  const volume =
    fw.volumes.get(address) ??
    (await FatVolume.open(mediumOf(fw, device))) ??
    fail("VOLUME_CORRUPTED", `${device.name} no longer has a FAT volume`);
  if (!fw.volumes.has(address) && fw.volumes.size >= MAX_CACHED_VOLUMES) fw.volumes.clear();
  fw.volumes.set(address, volume);
  return volume;
}

/** Makes a service that acts on the open file in the call's first argument. */
function method(run: (fw: Firmware, call: Call, opened: Opened) => Outcome | Promise<Outcome>): Service {
  return async (fw, call) => {
    const file = fileOf(fw, call);
    try {
      const volume = await volumeOf(fw, file.device);
      return await run(fw, call, {
        file,
        volume,
        entry: (await volume.find(file.path)) ?? fail("DEVICE_ERROR", "the file has been deleted"),
      });
    } catch (error) {
      if (error instanceof EfiError && error.status === Status.DEVICE_ERROR) fw.volumes.clear();
      throw error;
    }
  };
}

function addFile(fw: Firmware, result: number, file: Omit<File, "address" | "position">): void {
  if (fw.files.size >= MAX_OPEN_FILES) fail("OUT_OF_RESOURCES", `at most ${MAX_OPEN_FILES} files are open at once`);
  fw.space.setPointer(result, 0);
  const address = fw.storeInterface(FILE_REVISION, FILE);
  fw.files.set(address, { ...file, address, position: 0 });
  fw.space.setPointer(result, address);
}

function resolve(directory: readonly string[], name: string): string[] {
  const path = /^[\\/]/.test(name) ? [] : [...directory];
  for (const part of name.split(/[\\/]/).map((each) => each.trim())) {
    // FAT drops the dots and spaces that end a name.
    if (part !== "..") path.push(...[part.slice(0, part.search(/(?<![. ])[. ]*$/))].filter(Boolean));
    else if (path.pop() === undefined) fail("NOT_FOUND", "the root has no parent");
  }
  return path.length > MAX_PATH_DEPTH || path.join("\\").length > MAX_PATH_LENGTH
    ? fail("INVALID_PARAMETER", "the path is too long")
    : path;
}

function checkWritable({ file, volume }: Opened): void {
  if (volume.medium.readOnly) fail("WRITE_PROTECTED", "the volume is read-only");
  if (!file.writable) fail("ACCESS_DENIED", "the file was opened only for reading");
}

async function directoryAt(volume: FatVolume, path: readonly string[]): Promise<Entry> {
  const entry = await volume.find(path);
  return entry && isDirectory(entry) ? entry : fail("NOT_FOUND", "there is no such directory");
}

function now({ host }: Firmware): number {
  return toFatTime(host.clock.time);
}

const open = method(async (fw, call, { file, volume, entry }) => {
  const [result, name, mode] = [call.required(1), fw.space.string(call.required(2)), call.word(3)];
  const attributes = mode === CREATE_MODE ? call.size(4) : 0;
  if (![BigInt(READ_MODE), WRITE_MODE, CREATE_MODE].includes(mode) || attributes > VALID_ATTRIBUTES || attributes & ~VALID_ATTRIBUTES) {
    fail("INVALID_PARAMETER", "there is no such mode, or no such attribute");
  }
  const writable = mode !== BigInt(READ_MODE);
  if (writable && volume.medium.readOnly) fail("WRITE_PROTECTED", "the volume is read-only");
  const path = resolve(isDirectory(entry) ? file.path : file.path.slice(0, -1), name);
  const found = await volume.find(path);
  if (found && writable && !isDirectory(found) && found.attributes & Attribute.readOnly) fail("ACCESS_DENIED", "the file is read-only");
  if (!found && mode !== CREATE_MODE) fail("NOT_FOUND", "there is no such file");
  if (!found) await volume.create(await directoryAt(volume, path.slice(0, -1)), path.at(-1)!, attributes, now(fw));
  addFile(fw, result, { device: file.device, path, writable });
});

/** Close never fails. It flushes what was written if it can. */
const close: Service = async (fw, call) => {
  const { address, device, writable } = fileOf(fw, call);
  fw.files.delete(address);
  fw.pool.free(address);
  if (writable)
    await volumeOf(fw, device)
      .then(({ medium }) => medium.flush())
      .catch(() => undefined);
};

const removeFile = method((_, __, opened) => {
  checkWritable(opened);
  return opened.entry === ROOT ? fail("ACCESS_DENIED", "the root cannot be deleted") : opened.volume.remove(opened.entry);
});

const remove: Service = async (fw, call) => {
  fileOf(fw, call);
  try {
    return await removeFile(fw, call);
  } catch (error) {
    if (error instanceof EfiError) return Status.WARN_DELETE_FAILURE;
    throw error;
  } finally {
    await close(fw, call);
  }
};

function describe(volume: FatVolume, entry: Entry): Uint8Array {
  const name = encodeUcs2(entry.name);
  const fileSize = isDirectory(entry) ? volume.clusterSize : entry.size;
  const [created, modified] = [entry.created, entry.modified].map((time) => toTime(fromFatTime(time)));
  const sizes = { size: FileInfo.size + name.length, fileSize, physicalSize: alignUp(fileSize, volume.clusterSize) };
  return concatBytes([
    FileInfo.encode({ ...sizes, created, accessed: modified, modified, attributes: entry.attributes & VALID_ATTRIBUTES }),
    name,
  ]);
}

/** A directory's position is the number of the next slot to read, so files may be added and removed during a listing. */
async function readDirectory(fw: Firmware, call: Call, { file, volume, entry }: Opened): Promise<void> {
  const next = (await volume.list(entry)).find(({ slot }) => slot >= file.position);
  fillBuffer(fw, call.required(1), call.pointer(2), next ? describe(volume, next) : new Uint8Array());
  if (next) file.position = next.slot + 1;
}

const read = method(async (fw, call, opened) => {
  const { file, volume, entry } = opened;
  if (isDirectory(entry)) return readDirectory(fw, call, opened);
  if (file.position > entry.size) fail("DEVICE_ERROR", "the position is past the end of the file");
  const [wanted, done] = [fw.space.size(call.required(1)), call.step === 0 ? 0 : call.local(0)];
  const bytes = await volume.read(entry, file.position, Math.min(wanted - done, READ_SIZE));
  if (bytes.length > 0) fw.space.write(call.required(2) + done, bytes);
  file.position += bytes.length;
  call.setLocal(0, done + bytes.length);
  return bytes.length === READ_SIZE ? fw.afterNotifications(1) : call.output(1, done + bytes.length);
});

const write = method(async (fw, call, opened) => {
  const { file, volume, entry } = opened;
  const size = fw.space.size(call.required(1));
  call.output(1, 0);
  if (isDirectory(entry)) fail("UNSUPPORTED", "a directory cannot be written to");
  checkWritable(opened);
  if (size > 0) await volume.write(entry, file.position, fw.space.read(call.required(2), size), now(fw));
  file.position += size;
  call.output(1, size);
});

const getPosition = method(({ space }, call, { file, entry }) => {
  if (isDirectory(entry)) fail("UNSUPPORTED", "a directory has no position");
  space.set(call.required(1), u64, BigInt(file.position));
});

const setPosition = method((_, call, { file, entry }) => {
  if (isDirectory(entry) && call.size(1) !== 0) fail("UNSUPPORTED", "it is a directory");
  file.position = call.pointer(1) === -1 ? entry.size : Math.min(call.size(1), MAX_FILE_SIZE + 1);
});

async function information(kind: string, { volume, entry }: Opened): Promise<Uint8Array> {
  if (kind === Info.file) return describe(volume, entry);
  if (kind !== Info.volume && kind !== Info.label) fail("UNSUPPORTED", "there is no such kind of information");
  const label = encodeUcs2(await volume.label());
  if (kind === Info.label) return label;
  const space = { volumeSize: volume.size, free: await volume.freeSpace(), blockSize: volume.clusterSize };
  return concatBytes([
    VolumeInfo.encode({ size: VolumeInfo.size + label.length, readOnly: Number(volume.medium.readOnly), ...space }),
    label,
  ]);
}

const getInfo = method(async (fw, call, opened) =>
  fillBuffer(fw, call.required(2), call.pointer(3), await information(call.guid(1), opened)),
);

function isWithin(path: readonly string[], directory: readonly string[]): boolean {
  return directory.length <= path.length && directory.every((name, index) => foldCase(name) === foldCase(path[index]!));
}

/** Checks a move, and gives the function that makes it. */
async function planMove({ files }: Firmware, { file, volume, entry }: Opened, name: string): Promise<(entry: Entry) => Promise<void>> {
  const [from, to] = [file.path, resolve(file.path.slice(0, -1), name)];
  const existing = await volume.find(to);
  const other = existing && (existing.parent !== entry.parent || existing.slot !== entry.slot);
  if (other || isWithin(to.slice(0, -1), from)) fail("ACCESS_DENIED", "the name is taken, or lies within the file itself");
  const directory = await directoryAt(volume, to.slice(0, -1));
  return async (current) => {
    await volume.rename(current, directory, to.at(-1)!);
    for (const each of files.values())
      if (each.device === file.device && isWithin(each.path, from)) each.path = [...to, ...each.path.slice(from.length)];
  };
}

const setInfo = method(async (fw, call, opened) => {
  const { volume, entry } = opened;
  if (call.guid(1) !== Info.file) fail("UNSUPPORTED", "only a file's information can be set");
  if (call.size(2) < FileInfo.size + 2) fail("BAD_BUFFER_SIZE", "the information is cut short");
  const info = call.required(3);
  const { fileSize, attributes, created, modified } = FileInfo.read(fw.space.read(info, FileInfo.size));
  // The name is read up to its terminator, whatever the stated size. systemd-boot writes a longer name and passes the old size.
  const name = fw.space.string(info + FileInfo.size);
  if (volume.medium.readOnly) fail("WRITE_PROTECTED", "the volume is read-only");
  if (attributes > VALID_ATTRIBUTES || attributes & ~VALID_ATTRIBUTES) fail("INVALID_PARAMETER", "there is no such attribute");
  if (entry === ROOT || isDirectory({ attributes }) !== isDirectory(entry))
    fail("ACCESS_DENIED", "neither the root nor the kind of a file can change");
  // A time that is all zeros leaves the file's time unchanged.
  const time = (value: Time, own: number): number =>
    value.year === 0 ? own : toFatTime(fromTime(value) ?? fail("INVALID_PARAMETER", "there is no such time"));
  const changes = { attributes, created: time(created, entry.created), modified: time(modified, entry.modified) };
  const [resizes, moves] = [!isDirectory(entry) && fileSize !== entry.size, name !== entry.name];
  if (resizes || moves) checkWritable(opened);
  const move = moves ? await planMove(fw, opened, name) : undefined;
  const updated = await volume.update(resizes ? await volume.resize(entry, fileSize, now(fw)) : entry, changes);
  await move?.(updated);
});

export const FILE = {
  Open: open,
  Close: close,
  Delete: remove,
  Read: read,
  Write: write,
  GetPosition: getPosition,
  SetPosition: setPosition,
  GetInfo: getInfo,
  SetInfo: setInfo,
  Flush: method((_, __, opened) => (checkWritable(opened), opened.volume.medium.flush())),
} satisfies ServiceTable;

export const FILE_SYSTEM: ServiceTable = {
  async OpenVolume(fw, call) {
    const device = deviceOf(fw, call, "fileSystem").address;
    await volumeOf(fw, device);
    addFile(fw, call.required(1), { device, path: [], writable: false });
  },
};
