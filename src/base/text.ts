import { legacyHookDecode } from "@exodus/bytes/encoding-browser.js";

/** Decodes a text file as editors and PowerShell save it: in the encoding that its byte-order mark names, or else in UTF-8. */
export function decodeText(bytes: Uint8Array): string {
  return legacyHookDecode(bytes);
}

/** Control characters apart from the tab and the line feed, and the unseen ones that reorder or hide text, such as U+202E. */
const CONTROLS = /(?![\t\n])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** Makes untrusted text safe for a terminal. The escapes are JSON's, so JSON keeps its meaning. */
export function escapeControls(text: string): string {
  const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(CONTROLS, (control) => control.split("").map(escapeUnit).join(""));
}
