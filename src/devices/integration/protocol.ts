// The messages of Hyper-V's integration services. The host asks, and the guest returns the same message, edited.
import { type Field, reserved, struct, u8, u16, u32, u64 } from "../../base/wire.ts";

export const MessageType = { NEGOTIATE: 0, HEARTBEAT: 1, KVP: 2, SHUTDOWN: 3, TIME_SYNC: 4, BACKUP: 5, FILE_COPY: 7 } as const;
export const MessageFlags = { TRANSACTION: 1, REQUEST: 2, RESPONSE: 4 } as const;
export const Status = {
  OK: 0,
  FAIL: 0x8000_4005,
  ALREADY_EXISTS: 0x8007_0050,
  DISK_FULL: 0x8007_0070,
  NO_MORE_ITEMS: 0x8007_0103,
} as const;

export const Version = struct("version", { major: u16, minor: u16 });
export interface Version {
  major: number;
  minor: number;
}
export const FRAMEWORK_VERSIONS: readonly Version[] = [
  { major: 1, minor: 0 },
  { major: 3, minor: 0 },
];

/** A channel in pipe mode frames each message once more. */
export const OFFER_FLAG_PIPE = 0x10;
export const PIPE_MODE_MESSAGE = 4;
export const PIPE_DATA = 1;
export const PipeHeader = struct("pipe header", { type: u32, size: u32 });

export const Header = struct("integration message", {
  framework: Version,
  type: u16,
  version: Version,
  size: u16,
  status: u32,
  transaction: u8,
  flags: u8,
  reserved: reserved(2),
});

/** The framework's versions follow, and then the service's. */
export const Negotiation = struct("negotiation", { frameworkCount: u16, versionCount: u16, reserved: reserved(4) });

export const Heartbeat = struct("heartbeat", { sequence: u64, reserved: reserved(32) });

export const ShutdownFlags = { POWER_OFF: 0, RESTART: 2 } as const;
export const Shutdown = struct("shutdown", { reason: u32, timeoutSeconds: u32, flags: u32, text: reserved(2048) });

export const TimeFlags = { SYNC: 1, SAMPLE: 2 } as const;
export const MS_FROM_1601_TO_1970 = 11_644_473_600_000;
/** Times are in units of 100 ns. The host's time counts from the year 1601. */
export const TimeV3 = struct("time", { hostTime: u64, unused: reserved(16), flags: u8, reserved: reserved(3) });
export const TimeV4 = struct("time", { hostTime: u64, referenceTime: u64, flags: u8, reserved: reserved(7) });

/** UTF-16 text that ends at its first NUL. */
export function utf16(size: number): Field<string> {
  return {
    size,
    get(source, at) {
      const units = Array.from({ length: size / 2 }, (_, index) => u16.get(source, at + 2 * index, true));
      return String.fromCharCode(...units).split("\0", 1)[0]!;
    },
    set(target, at, text) {
      for (let index = 0; index < size / 2; index++) u16.set(target, at + 2 * index, text.charCodeAt(index) || 0, true);
    },
  };
}

export const KvpOperation = { SET: 1, DELETE: 2, ENUMERATE: 3 } as const;
export const KvpPool = { host: 0, guest: 1, system: 2 } as const;
export const KVP_STRING = 1;
export const KVP_KEY_SIZE = 512;
export const KVP_VALUE_SIZE = 2048;
/** Every message is as long as the longest, which carries IP addresses. */
export const KVP_MESSAGE_SIZE = 7432;

const kvpHeader = { operation: u8, pool: u8, reserved: reserved(2) };
const kvpPair = { type: u32, keySize: u32, valueSize: u32, key: utf16(KVP_KEY_SIZE), value: utf16(KVP_VALUE_SIZE) };
export const KvpSet = struct("key-value pair", { ...kvpHeader, ...kvpPair });
export const KvpEnumerate = struct("key-value pair", { ...kvpHeader, index: u32, ...kvpPair });
export const KvpDelete = struct("key", { ...kvpHeader, keySize: u32, key: utf16(KVP_KEY_SIZE) });
