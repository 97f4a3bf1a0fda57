// Sends commands as a driver would, with plain passwords, and names each handle, parameter and result as the command's declaration does.

import { COMMANDS } from "../commands/all.ts";
import { Header } from "../engine/execute.ts";
import { Tpm } from "../engine/tpm.ts";
import { blob, EMPTY, join, Reader, record, u8, u32 } from "../protocol/codec.ts";
import { Alg, CommandCode, Curve, Handle, ObjectFlag, Tag } from "../protocol/constants.ts";
import { NO_SCHEME } from "../protocol/structures.ts";

export const NO_SYMMETRIC = { alg: Alg.NULL, bits: 0, mode: Alg.NULL };
const { fixedTPM, fixedParent, sensitiveDataOrigin, userWithAuth, restricted, decrypt } = ObjectFlag;
const BLANK = {
  nameAlg: Alg.SHA256,
  authPolicy: EMPTY,
  symmetric: NO_SYMMETRIC,
  scheme: NO_SCHEME,
  kdf: NO_SCHEME,
  unique: EMPTY,
  y: EMPTY,
};
export const OWN_KEY = fixedTPM | fixedParent | sensitiveDataOrigin | userWithAuth;

export const SEALED = { ...BLANK, type: Alg.KEYEDHASH, attributes: fixedTPM | fixedParent | userWithAuth };
export const ECC_KEY = { ...BLANK, type: Alg.ECC, curve: Curve.NIST_P256, attributes: OWN_KEY | decrypt | ObjectFlag.sign };
export const ECC_PARENT = { ...ECC_KEY, attributes: OWN_KEY | restricted | decrypt, symmetric: { alg: Alg.AES, bits: 128, mode: Alg.CFB } };
export const RSA_PARENT = { ...ECC_PARENT, type: Alg.RSA, bits: 2048, exponent: 0 };

/** The parameters of a command that creates an object. */
export function creating(inPublic, data = EMPTY, userAuth = EMPTY) {
  return { inSensitive: { userAuth, data }, inPublic, outsideInfo: EMPTY, creationPCR: [] };
}

/** `values.password` is given for each handle that needs one, and `values.session` says which session carries it. */
export function encodeCommand(name: string, values): Uint8Array {
  const { handles = {}, input = {} } = COMMANDS.get(CommandCode[name]);
  const { session = Handle.PASSWORD, password = EMPTY } = values;
  const one = join(u32.write(session), blob().write(EMPTY), u8.write(1), blob().write(password));
  const sessions = join(...Object.values(handles).flatMap(({ role }) => (role ? [one] : [])));
  const area = sessions.length > 0 ? join(u32.write(sessions.length), sessions) : EMPTY;
  const body = join(...Object.keys(handles).map((each) => u32.write(values[each])), area, record(input).write(values));
  return join(
    Header.write({ tag: area.length > 0 ? Tag.SESSIONS : Tag.NO_SESSIONS, size: 10 + body.length, code: CommandCode[name] }),
    body,
  );
}

export function decodeResponse(name: string, response: Uint8Array) {
  const { handle, ...output } = COMMANDS.get(CommandCode[name]).output ?? {};
  const reader = new Reader(response);
  const { tag, code } = Header.read(reader);
  if (code !== 0) return { code };
  const first = { code, handle: handle?.read(reader) };
  return { ...first, ...record(output).read(tag === Tag.SESSIONS ? new Reader(reader.take(u32.read(reader))) : reader) };
}

/** A TPM with a clock that a test moves, and a store that a test can break. */
export class TestTpm {
  time = 0n;
  kept: Uint8Array | undefined;
  writes = 0;
  isBroken = false;
  readonly tpm = new Tpm({
    now: () => this.time,
    keep: async (state) => {
      if (this.isBroken) throw new Error("the disk is full");
      this.kept = state;
      this.writes++;
    },
  });

  async attempt(name: string, values = {}) {
    return decodeResponse(name, await this.tpm.execute(encodeCommand(name, values)));
  }

  /** It throws if the command is refused. */
  async send(name: string, values = {}) {
    const results = await this.attempt(name, values);
    if (results.code !== 0) throw new Error(this.tpm.lastFailure);
    return results;
  }
}
