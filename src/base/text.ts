/** Text as editors and PowerShell save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  if (first === 0 || (first === 0xfe && second === 0xff)) return new TextDecoder("utf-16be").decode(bytes);
  return new TextDecoder(second === 0 || (first === 0xff && second === 0xfe) ? "utf-16le" : "utf-8").decode(bytes);
}
