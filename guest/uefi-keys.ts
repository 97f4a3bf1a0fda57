// Secure Boot's public keys, from the variable store that Debian's ovmf-generic package has them enrolled in.
import { alignUp } from "../src/base/size.ts";
import { ascii, guid, reserved, struct, u16, u32, u8 } from "../src/base/wire.ts";
import { encodeNvramFile } from "../src/firmware/nvram/file-format.ts";
import { keyName, type Variable } from "../src/firmware/nvram/variable.ts";
import { decodeUcs2 } from "../src/firmware/uefi/text.ts";
import type { FileTree } from "./image/tree.ts";

const STORE = "usr/share/OVMF/OVMF_VARS_4M.ms.fd";
const KEYS = ["PK", "KEK", "db", "dbx"];

const Volume = struct("firmware volume", { before: reserved(40), magic: ascii(4), attributes: u32, headerSize: u16 });
const Store = struct("variable store", { type: guid, size: u32, after: reserved(8) });
const Header = struct("variable", {
  magic: u16,
  state: u8,
  pad: u8,
  attributes: u32,
  unused: reserved(28),
  nameSize: u32,
  dataSize: u32,
  vendor: guid,
});
const VARIABLE_MAGIC = 0x55aa;
const ADDED = 0x3f;

function* readVariables(flash: Uint8Array): Generator<Variable> {
  const { magic, headerSize } = Volume.read(flash);
  if (magic !== "_FVH") throw new Error(`${STORE} is not a firmware volume`);
  for (let at = headerSize + Store.size; Header.read(flash, at).magic === VARIABLE_MAGIC;) {
    const { state, attributes, nameSize, dataSize, vendor } = Header.read(flash, at);
    const dataAt = at + Header.size + nameSize;
    if (state === ADDED)
      yield {
        name: decodeUcs2(flash.subarray(at + Header.size, dataAt)),
        vendor,
        attributes,
        data: flash.subarray(dataAt, dataAt + dataSize),
      };
    at = alignUp(dataAt + dataSize, 4);
  }
}

/** An NVRAM file. It has no timestamps, so that a signed write of any date can replace a list. */
export function microsoftTemplate(ovmf: FileTree): Uint8Array {
  const variables = [...readVariables(ovmf.get(STORE).data)];
  return encodeNvramFile(
    KEYS.map((name) => {
      const variable = variables.find((each) => keyName(each) === name);
      if (!variable) throw new Error(`${STORE} has no ${name}`);
      return variable;
    }),
  );
}
