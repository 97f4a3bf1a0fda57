// The part of the Human Interface Infrastructure that keeps a program's strings: UEFI specification, sections 34.3 and 34.8.
// A package list is copied to the pool, and its HII handle is an ordinary handle with that copy as its one protocol.

import { MiB } from "../../../base/size.ts";
import { concatBytes } from "../../../base/wire.ts";
import { encodePointers, pointer } from "../address-space.ts";
import { type Call, fillBuffer, unsupported } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import type { Installed } from "../handles.ts";
import { findString, languagesOf, ListHeader, type Package, packagesIn, PackageType } from "../hii-packages.ts";
import { fail } from "../status.ts";

export const MAX_LIST_SIZE = 2 * MiB;
export const MAX_LISTS = 32;
const MAX_LANGUAGE_LENGTH = 64;

function readList({ space }: Firmware, address: number): Uint8Array {
  const { length } = space.get(address, ListHeader);
  if (length < ListHeader.size || length > MAX_LIST_SIZE) fail("INVALID_PARAMETER", `a package list cannot have ${length} bytes`);
  return space.read(address, length);
}

/** The driver's handle comes before the copy of its list. */
const listOf = (fw: Firmware, { address }: Installed): Uint8Array => readList(fw, address + pointer.size);
const allLists = ({ handles }: Firmware): Installed[] => handles.withProtocol(Protocol.hiiList).slice(0, MAX_LISTS);

function entryOf({ handles }: Firmware, handle: number): Installed {
  return handles.find(handle, Protocol.hiiList) ?? fail("NOT_FOUND", "there is no such package list");
}

function stringPackages(fw: Firmware, handle: number): Package[] {
  return packagesIn(listOf(fw, entryOf(fw, handle))).filter(({ type }) => type === PackageType.strings);
}

function inLanguage({ space }: Firmware, packages: readonly Package[], address: number): Package | undefined {
  let language = "";
  for (let code; language.length < MAX_LANGUAGE_LENGTH && (code = space.read(address + language.length, 1)[0]);)
    language += String.fromCharCode(code);
  return packages.find((each) => languagesOf(each)[0]!.toLowerCase() === language.toLowerCase());
}

function giveLanguages(fw: Firmware, call: Call, argument: number, languages: readonly string[]): void {
  fillBuffer(fw, call.required(argument + 1), call.pointer(argument), new TextEncoder().encode(`${languages.join(";")}\0`));
}

const newPackageList: Service = (fw, call) => {
  const [list, result] = [readList(fw, call.required(1)), call.required(3)];
  packagesIn(list);
  if (allLists(fw).length >= MAX_LISTS) fail("OUT_OF_RESOURCES", `there are at most ${MAX_LISTS} package lists`);
  const copy = fw.store(concatBytes([encodePointers([call.pointer(2)]), list]));
  fw.space.setPointer(result, fw.handles.install(0, [[Protocol.hiiList, copy]]));
};

const removePackageList: Service = (fw, call) => {
  const entry = entryOf(fw, call.pointer(1));
  fw.handles.remove(entry);
  fw.pool.free(entry.address);
};

const listPackageLists: Service = (fw, call) => {
  const wanted = call.u32(1) & 0xff;
  if (wanted === PackageType.guid) fail("UNSUPPORTED", "the firmware does not look for packages by their GUID");
  const found = allLists(fw).filter(
    (entry) => wanted === PackageType.all || packagesIn(listOf(fw, entry)).some(({ type }) => type === wanted),
  );
  if (found.length === 0) fail("NOT_FOUND", "there is no such package list");
  fillBuffer(fw, call.required(3), call.pointer(4), encodePointers(found.map(({ handle }) => handle)));
};

const exportPackageLists: Service = (fw, call) => {
  const entries = call.pointer(1) ? [entryOf(fw, call.pointer(1))] : allLists(fw);
  fillBuffer(fw, call.required(2), call.pointer(3), concatBytes(entries.map((entry) => listOf(fw, entry))));
};

const getString: Service = (fw, call) => {
  const [packages, id] = [stringPackages(fw, call.pointer(2)), call.u32(3) & 0xffff];
  const chosen = inLanguage(fw, packages, call.required(1));
  const text = chosen && findString(chosen, id);
  if (!text)
    fail(packages.some((each) => findString(each, id)) ? "INVALID_LANGUAGE" : "NOT_FOUND", `there is no string ${id} in that language`);
  fillBuffer(fw, call.required(5), call.pointer(4), text);
  call.output(6, 0);
};

const getSecondaryLanguages: Service = (fw, call) => {
  const chosen =
    inLanguage(fw, stringPackages(fw, call.pointer(1)), call.required(2)) ?? fail("INVALID_LANGUAGE", "the list lacks that language");
  giveLanguages(fw, call, 3, languagesOf(chosen).slice(1));
};

const noLayouts: Service = () => fail("NOT_FOUND", "the firmware keeps no keyboard layouts");

export const HII_DATABASE: ServiceTable = {
  NewPackageList: newPackageList,
  RemovePackageList: removePackageList,
  UpdatePackageList: unsupported,
  ListPackageLists: listPackageLists,
  ExportPackageLists: exportPackageLists,
  RegisterPackageNotify: unsupported,
  UnregisterPackageNotify: unsupported,
  FindKeyboardLayouts: noLayouts,
  GetKeyboardLayout: noLayouts,
  SetKeyboardLayout: noLayouts,
  GetPackageListHandle: (fw, call) => fw.space.setPointer(call.required(2), fw.space.pointer(entryOf(fw, call.pointer(1)).address)),
};

export const HII_STRING: ServiceTable = {
  NewString: unsupported,
  GetString: getString,
  SetString: unsupported,
  GetLanguages: (fw, call) =>
    giveLanguages(
      fw,
      call,
      2,
      stringPackages(fw, call.pointer(1)).map((each) => languagesOf(each)[0]!),
    ),
  GetSecondaryLanguages: getSecondaryLanguages,
};

/** The firmware has no forms to configure. EDK II's programs look for this protocol all the same. */
export const HII_ROUTING: ServiceTable = Object.fromEntries(
  ["ExtractConfig", "ExportConfig", "RouteConfig", "BlockToConfig", "ConfigToBlock", "GetAltConfig"].map((name) => [name, unsupported]),
);

export function installHii(fw: Firmware): void {
  fw.handles.install(0, [
    [Protocol.hiiDatabase, fw.storeInterface(HII_DATABASE)],
    [Protocol.hiiString, fw.storeInterface(HII_STRING)],
    [Protocol.hiiRouting, fw.storeInterface(HII_ROUTING)],
  ]);
}
