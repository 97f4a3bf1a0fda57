// EFI_UNICODE_COLLATION_PROTOCOL, for English: UEFI specification, section 21.1.

import { foldCase, isShortNameCharacter } from "../fat/names.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { encodeUcs2 } from "../text.ts";

const MAX_MATCH_LENGTH = 1024;

/** A pattern has `*`, `?` and sets such as `[a-z_]`. */
export function matchesPattern(text: string, pattern: string): boolean {
  if (Math.max(text.length, pattern.length) > MAX_MATCH_LENGTH) return false;
  const subject = foldCase(text);
  // For each length, whether the pattern so far matches that much of the text.
  let matched = Array.from({ length: subject.length + 1 }, (_, length) => length === 0);
  for (const [part] of foldCase(pattern).matchAll(/\[[^\]]*\]|[^]/g)) {
    const ranges = Array.from((part.length > 1 ? part.slice(1, -1) : part).matchAll(/([^])(?:-([^]))?/g), ([, low, high]) => [
      low!,
      high ?? low!,
    ]);
    const accepts = (character: string): boolean => part === "?" || ranges.some(([low, high]) => character >= low! && character <= high!);
    const [before, shortest] = [matched, matched.indexOf(true)];
    if (shortest < 0) return false;
    matched = before.map((_, length) => (part === "*" ? length >= shortest : before[length - 1] === true && accepts(subject[length - 1]!)));
  }
  return matched.at(-1)!;
}

function rewrite(change: (text: string) => string): Service {
  return ({ space }, call) => space.write(call.required(1), encodeUcs2(change(space.string(call.required(1)))));
}

const compare: Service = ({ space }, call) => {
  const [first, second] = [1, 2].map((index) => foldCase(space.string(call.required(index))));
  return Number(first! > second!) - Number(first! < second!);
};

const fatToString: Service = ({ space }, call) => {
  const text = new TextDecoder("latin1").decode(space.read(call.required(2), Math.min(call.size(1), MAX_MATCH_LENGTH)));
  space.write(call.required(3), encodeUcs2(text.split("\0")[0]!));
};

/** Returns whether any character had to be replaced. */
const stringToFat: Service = ({ space }, call) => {
  const characters = foldCase(space.string(call.required(1)))
    .replace(/[. ]/g, "")
    .slice(0, call.size(2))
    .split("");
  space.write(
    call.required(3),
    Uint8Array.from(characters, (each) => (isShortNameCharacter(each) ? each : "_").charCodeAt(0)),
  );
  return Number(!characters.every(isShortNameCharacter));
};

export const COLLATION: ServiceTable = {
  StriColl: compare,
  MetaiMatch: ({ space }, call) => Number(matchesPattern(space.string(call.required(1)), space.string(call.required(2)))),
  StrLwr: rewrite((text) => text.replace(/[A-ZÀ-ÖØ-Þ]/g, (letter) => letter.toLowerCase())),
  StrUpr: rewrite(foldCase),
  FatToStr: fatToString,
  StrToFat: stringToFat,
};

export function installCollation(fw: Firmware): void {
  fw.handles.install(0, [[Protocol.collation2, fw.storeInterface(COLLATION, fw.store(new TextEncoder().encode("en\0")))]]);
}
