// The TPM's fixed and variable properties: TPM_PT in the specification's part 2.

import { utf8ToBytes } from "@noble/hashes/utils.js";
import { CLOCK_INTERVAL, PROOF_ALG, type TpmState } from "../engine/state.ts";
import { decode, u32 } from "../protocol/codec.ts";
import { Alg, Curve, FIRMWARE_VERSION, Handle, Limit, MANUFACTURER, NvFlag, NvType } from "../protocol/constants.ts";

export const MAX_CAPABILITY_SIZE = 1024;

const letters = (text: string): number => decode(u32, utf8ToBytes(text.padEnd(4, "\0")));
const bits = (flags: Record<number, boolean>): number =>
  Object.entries(flags).reduce((sum, [bit, set]) => sum + (set ? 2 ** Number(bit) : 0), 0);

function fixedProperties(commandCount: number): Record<string, readonly [tag: number, value: number]> {
  return {
    FAMILY_INDICATOR: [0x100, letters("2.0")],
    LEVEL: [0x101, 0],
    REVISION: [0x102, 159],
    DAY_OF_YEAR: [0x103, 312],
    YEAR: [0x104, 2019],
    MANUFACTURER: [0x105, MANUFACTURER],
    VENDOR_STRING_1: [0x106, letters("tabv")],
    VENDOR_STRING_2: [0x107, letters("isor")],
    VENDOR_STRING_3: [0x108, 0],
    VENDOR_STRING_4: [0x109, 0],
    VENDOR_TPM_TYPE: [0x10a, 1],
    FIRMWARE_VERSION_1: [0x10b, Number(FIRMWARE_VERSION >> 32n)],
    FIRMWARE_VERSION_2: [0x10c, Number(BigInt.asUintN(32, FIRMWARE_VERSION))],
    INPUT_BUFFER: [0x10d, Limit.buffer],
    HR_TRANSIENT_MIN: [0x10e, Limit.transientObjects],
    HR_PERSISTENT_MIN: [0x10f, Limit.persistentObjects],
    HR_LOADED_MIN: [0x110, Limit.sessions],
    ACTIVE_SESSIONS_MAX: [0x111, Limit.sessions],
    PCR_COUNT: [0x112, Limit.pcrs],
    PCR_SELECT_MIN: [0x113, Limit.pcrs / 8],
    CONTEXT_GAP_MAX: [0x114, 0xffff_ffff],
    NV_COUNTERS_MAX: [0x116, 0],
    NV_INDEX_MAX: [0x117, Limit.nvIndexSize],
    MEMORY: [0x118, 0],
    CLOCK_UPDATE: [0x119, Number(CLOCK_INTERVAL)],
    CONTEXT_HASH: [0x11a, PROOF_ALG],
    CONTEXT_SYM: [0x11b, Alg.AES],
    CONTEXT_SYM_SIZE: [0x11c, 256],
    ORDERLY_COUNT: [0x11d, 255],
    MAX_COMMAND_SIZE: [0x11e, Limit.message],
    MAX_RESPONSE_SIZE: [0x11f, Limit.message],
    MAX_DIGEST: [0x120, Limit.digest],
    MAX_OBJECT_CONTEXT: [0x121, Limit.contextBlob],
    MAX_SESSION_CONTEXT: [0x122, 64],
    PS_FAMILY_INDICATOR: [0x123, 1],
    PS_LEVEL: [0x124, 0],
    PS_REVISION: [0x125, 0x105],
    PS_DAY_OF_YEAR: [0x126, 0],
    PS_YEAR: [0x127, 0],
    SPLIT_MAX: [0x128, 0],
    TOTAL_COMMANDS: [0x129, commandCount],
    LIBRARY_COMMANDS: [0x12a, commandCount],
    VENDOR_COMMANDS: [0x12b, 0],
    NV_BUFFER_MAX: [0x12c, Limit.buffer],
    MODES: [0x12d, 0],
    MAX_CAP_BUFFER: [0x12e, MAX_CAPABILITY_SIZE],
  };
}

/** In the order of their tags, from 0x200. */
function variableProperties(state: TpmState): Record<string, number> {
  const { contents, counters, volatile } = state;
  const [owner, endorsement, lockout] = [contents.owner, contents.endorsement, contents.lockout].map((each) => each!.auth.length > 0);
  const loaded = volatile.sessions.filter(({ savedAs }) => savedAs === 0n).length;
  return {
    PERMANENT: bits({ 0: owner!, 1: endorsement!, 2: lockout!, 8: contents.disableClear, 9: state.inLockout, 10: true }),
    STARTUP_CLEAR: bits({ 1: state.isEnabled(Handle.OWNER), 2: state.isEnabled(Handle.ENDORSEMENT), 3: true, 31: volatile.wasOrderly }),
    HR_NV_INDEX: contents.indices.length,
    HR_LOADED: loaded,
    HR_LOADED_AVAIL: Limit.sessions - loaded,
    HR_ACTIVE: volatile.sessions.length,
    HR_ACTIVE_AVAIL: Limit.sessions - volatile.sessions.length,
    HR_TRANSIENT_AVAIL: Limit.transientObjects - volatile.objects.length,
    HR_PERSISTENT: contents.objects.length,
    HR_PERSISTENT_AVAIL: Limit.persistentObjects - contents.objects.length,
    NV_COUNTERS: contents.indices.filter(({ attributes }) => (attributes & NvFlag.TYPE) === NvType.COUNTER).length,
    NV_COUNTERS_AVAIL: Limit.nvIndices - contents.indices.length,
    ALGORITHM_SET: 0,
    LOADED_CURVES: Object.keys(Curve).length,
    LOCKOUT_COUNTER: counters.failedTries,
    MAX_AUTH_FAIL: contents.maxTries,
    LOCKOUT_INTERVAL: contents.recoveryTime,
    LOCKOUT_RECOVERY: contents.lockoutRecovery,
    NV_WRITE_RECOVERY: 0,
    AUDIT_COUNTER_0: 0,
    AUDIT_COUNTER_1: 0,
  };
}

export function propertiesOf(state: TpmState, commandCount: number): (readonly [tag: number, value: number])[] {
  const variable = Object.values(variableProperties(state)).map((value, index) => [0x200 + index, value] as const);
  return [...Object.values(fixedProperties(commandCount)), ...variable];
}
