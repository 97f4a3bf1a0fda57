// A snapshot file is a preamble, records that each have a length and a checksum, and a trailer.

import { crc32 } from "../base/crc32.ts";
import { SavedStateError } from "../base/saved-state.ts";
import { bytes, struct, u32, u64 } from "../base/wire.ts";
import type { Header } from "./snapshot_pb.ts";

/** The magic includes line ends, so a file that was damaged by a transfer in text mode is recognized. */
export const MAGIC = new TextEncoder().encode("\x1atabvisor\r\n\n");
export const END_MARK = new TextEncoder().encode("tvsnpend");
/** This is the version of the framing only. The header's required features say what a reader needs to know about the records. */
export const FORMAT_VERSION = 1;

/** The largest record is the machine's state, which includes the shares that are in memory. Protobuf limits a message to 2 GiB. */
export const MAX_RECORD_SIZE = 2 ** 31 - 1;

export const Preamble = struct("snapshot preamble", { magic: bytes(MAGIC.length), version: u32 });
export const Frame = struct("snapshot frame", { length: u32, checksum: u32 });
export const Trailer = struct("snapshot trailer", { indexPosition: u64, mark: bytes(END_MARK.length) });

/** The guest's root is too large to hash at each restore, so a reader must find it by the hash in the header's guest build. */
export const ROOT_BY_HASH = "root-by-hash";

/** The snapshot holds the sectors of the images that its machine writes in place. */
export const IMAGE_SECTORS = "image-sectors";

/** A built guest runs the user's own kernel, and has a disk of its modules. */
export const OWN_KERNEL = "own-kernel";

/** The machine has more than one processor. */
export const SEVERAL_PROCESSORS = "several-processors";

/** The machine's processors are of the v3 model. */
export const V3_PROCESSORS = "x86-64-v3";

/** The header has the machine's options by their names, and a list of its devices. */
export const OPTION_TABLE = "option-table";

/** The devices that every machine of the first release had. */
const FIRST_DEVICES = ["vmbus", "storage", "shares", "integration", "com1", "com2", "rtc", "power", "generationId"];

const KNOWN_FEATURES: readonly string[] = [OPTION_TABLE, ROOT_BY_HASH, IMAGE_SECTORS, OWN_KERNEL, SEVERAL_PROCESSORS, V3_PROCESSORS];

/** The checksum depends on the record's position, so that a record which has moved fails it. */
export function checksumOf(record: readonly Uint8Array[], position: number): number {
  return record.reduce((crc, part) => crc32(part, crc), position >>> 0);
}

/** Refuses a header that this version would misread, and brings one of the first release up to date. */
export function acceptHeader(header: Header): Header {
  const { requiredFeatures, memory, interpreter, cmdline, paravisor, uefi } = header;
  const unknown = requiredFeatures.filter((feature) => !KNOWN_FEATURES.includes(feature));
  if (unknown.length > 0) throw new SavedStateError(`the saved machine needs a newer version of tabvisor, for ${unknown.join(", ")}`);
  if (requiredFeatures.includes(OPTION_TABLE)) return header;
  const options = {
    memory: Number(memory),
    cpu: interpreter ? "interpreter" : "jit",
    cmdline,
    paravisor,
    uefi: !!uefi,
    secureBoot: uefi?.secureBoot,
  };
  // A guest cannot tell that it has gained sockets, so its machine gets them.
  const devices = [...FIRST_DEVICES, "vsock", ...(paravisor ? ["paravisor"] : []), ...(uefi ? ["uefi"] : [])];
  return { ...header, options: JSON.stringify(options), devices };
}
