// The size that `disk resize` and `ctl NAME disk resize` take.
import { ConfigError } from "../base/errors.ts";
import { formatExactSize, parseSize } from "../base/size.ts";

export const SIZE_HELP = "the new size, such as 20G, or +5G for that much more";
export const SHRINK_HELP = "allow a smaller size, and lose the end of the disk";

/** Returns the size in bytes that `text` asks for. It refuses to make the disk smaller without `shrink`. */
export function newSize(text: string, present: number, shrink = false): number {
  const [, sign, amount = ""] = /^([+-]?)(.*)$/s.exec(text)!;
  const size = sign ? present + (sign === "+" ? 1 : -1) * parseSize(amount) : parseSize(amount);
  if (size <= 0) throw new ConfigError(`the size ${text} would leave nothing of the disk's ${formatExactSize(present)}`);
  if (size >= present || shrink) return size;
  throw new ConfigError(
    `the disk has ${formatExactSize(present)}, so ${formatExactSize(size)} would lose its end: add --shrink to do that`,
  );
}
