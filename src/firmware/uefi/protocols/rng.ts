// EFI_RNG_PROTOCOL: UEFI specification, section 37.5.

import { guidToBytes } from "../../../base/guid.ts";
import { KiB } from "../../../base/size.ts";
import { fillBuffer } from "../call.ts";
import type { Service, ServiceTable } from "../firmware.ts";
import { fail } from "../status.ts";

const RAW = "e43176d7-b6e8-4827-b784-7ffdc4b68561";
/** The most that `getRandomValues` gives at once. */
const BATCH_SIZE = 64 * KiB;

const getRng: Service = ({ memory }, call) => {
  const [size, buffer] = [call.size(2), call.required(3)];
  if (call.pointer(1) && call.guid(1) !== RAW) fail("UNSUPPORTED", "the only algorithm is the raw one");
  if (size === 0 || !memory.canAccess(buffer, size, "write")) fail("INVALID_PARAMETER", "the buffer is empty, or not memory");
  for (let done = 0; done < size; done += BATCH_SIZE)
    memory.write(buffer + done, crypto.getRandomValues(new Uint8Array(Math.min(BATCH_SIZE, size - done))));
};

export const RNG: ServiceTable = {
  GetRngInfo: (fw, call) => fillBuffer(fw, call.required(1), call.pointer(2), guidToBytes(RAW)),
  GetRNG: getRng,
};
