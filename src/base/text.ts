/** Text as editors and PowerShell save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  if (first === 0 || (first === 0xfe && second === 0xff)) return new TextDecoder("utf-16be").decode(bytes);
  return new TextDecoder(second === 0 || (first === 0xff && second === 0xfe) ? "utf-16le" : "utf-8").decode(bytes);
}

/** Control characters apart from the tab and the line feed, and the unseen ones that reorder or hide text, such as U+202E. */
const CONTROLS = /(?![\t\n])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** Makes untrusted text safe for a terminal. The escapes are JSON's, so JSON keeps its meaning. */
export function escapeControls(text: string): string {
  const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(CONTROLS, (control) => control.split("").map(escapeUnit).join(""));
}
