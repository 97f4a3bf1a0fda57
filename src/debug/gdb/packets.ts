// The framing of gdb's remote protocol. A packet is `$text#xx`, where xx is the sum of the text's bytes. Strings have one character a byte.

import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";

export const MAX_PACKET = 0x1_0000;
export const INTERRUPT = "\x03";

/** The other side has sent something that gdb never would. */
export class ProtocolError extends Error {}

function checksum(text: string): string {
  let sum = 0;
  for (let index = 0; index < text.length; index++) sum += text.charCodeAt(index);
  return (sum & 0xff).toString(16).padStart(2, "0");
}

/** The text must not have the characters that the protocol reserves, which are `$`, `#`, `*` and `}`. */
export function frame(text: string): string {
  return `$${text}#${checksum(text)}`;
}

/**
 * Yields each packet's text, or `INTERRUPT`. TCP loses and damages nothing, so acknowledgements are skipped, and any other byte is an
 * error. That also keeps out a web page, which can make a browser send packets to this port, but only behind an HTTP header.
 */
export async function* readPackets(input: AsyncIterable<string>): AsyncGenerator<string> {
  let pending = "";
  for await (const chunk of input) {
    for (pending += chunk; (pending = pending.replace(/^[+-]+/, ""));) {
      const [whole, text, sum] = pending[0] === INTERRUPT ? [INTERRUPT] : (/^\$([^#]*)#(..)/s.exec(pending) ?? []);
      if (whole === undefined && pending[0] === "$" && pending.length < 2 * MAX_PACKET) break;
      if (whole === undefined || (text !== undefined && sum!.toLowerCase() !== checksum(text))) throw new ProtocolError();
      pending = pending.slice(whole.length);
      yield text ?? INTERRUPT;
    }
  }
}

export function encodeText(text: string): string {
  return bytesToHex(new TextEncoder().encode(text));
}

export function decodeText(hex: string): string {
  return new TextDecoder().decode(hexToBytes(hex));
}

/** A number of up to 64 bits. */
export function parseHex(digits: string | undefined): bigint {
  if (!/^[\da-f]{1,16}$/i.test(digits ?? "")) throw new RangeError("not a number");
  return BigInt(`0x${digits}`);
}
