// A Linux name is bytes. Here it is a string, in which a byte that is not UTF-8 stands as U+DC00 plus its value.
import { concatBytes } from "../base/wire.ts";
import { NAME_MAX, VolumeError } from "./linux.ts";

const ESCAPE = 0xdc00;
const strictDecoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const encoder = new TextEncoder();

function tryDecode(bytes: Uint8Array): string | undefined {
  try {
    return strictDecoder.decode(bytes);
  } catch {
    return undefined;
  }
}

export function decodeName(bytes: Uint8Array): string {
  const whole = tryDecode(bytes);
  if (whole !== undefined) return whole;
  let name = "";
  for (let at = 0; at < bytes.length;) {
    const first = bytes[at]!;
    const length = first < 0xc0 ? 1 : first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
    const character = tryDecode(bytes.subarray(at, at + length));
    name += character ?? String.fromCharCode(ESCAPE + first);
    at += character === undefined ? 1 : length;
  }
  return name;
}

export function encodeName(name: string): Uint8Array {
  if (name.isWellFormed()) return encoder.encode(name);
  const parts = Array.from(name, (character) => {
    if (character.isWellFormed()) return encoder.encode(character);
    const byte = character.charCodeAt(0) - ESCAPE;
    if (byte < 0x80 || byte > 0xff) throw new VolumeError("EINVAL", "a name is not valid Unicode");
    return [byte];
  });
  return concatBytes(parts);
}

/** Throws unless `name` can be the name of one entry in a directory. */
export function checkName(name: string): void {
  if (name === "" || name === "." || name === ".." || /[/\0]/.test(name)) {
    throw new VolumeError("EINVAL", `"${name}" cannot name a file`);
  }
  const surelyFits = name.length * 3 <= NAME_MAX && name.isWellFormed();
  if (!surelyFits && encodeName(name).length > NAME_MAX) throw new VolumeError("ENAMETOOLONG");
}
