// The firmware reaches the TPM directly, and not through its registers.

import type { FirmwareTpm } from "../../firmware/uefi/host.ts";
import { Header, HEADER_SIZE } from "./engine/execute.ts";
import { BANKS } from "./engine/pcrs.ts";
import type { Tpm } from "./engine/tpm.ts";
import { blob, EMPTY, join, Reader, u8, u32 } from "./protocol/codec.ts";
import { CommandCode, Handle, Limit, MANUFACTURER, Tag } from "./protocol/constants.ts";
import { TaggedDigests } from "./protocol/structures.ts";

const EMPTY_PASSWORD = join(u32.write(Handle.PASSWORD), blob().write(EMPTY), u8.write(0), blob().write(EMPTY));

export function forFirmware(tpm: Tpm): FirmwareTpm {
  return {
    banks: BANKS,
    manufacturer: MANUFACTURER,
    maxMessageSize: Limit.message,
    submit: (request) => tpm.execute(request),
    async extend(pcr, values) {
      const digests = TaggedDigests.write(BANKS.map((hash, bank) => ({ hash, digest: values[bank]! })));
      const body = join(u32.write(pcr), u32.write(EMPTY_PASSWORD.length), EMPTY_PASSWORD, digests);
      const header = Header.write({ tag: Tag.SESSIONS, size: HEADER_SIZE + body.length, code: CommandCode.PCR_Extend });
      return Header.read(new Reader(await tpm.execute(join(header, body)))).code === 0;
    },
  };
}
