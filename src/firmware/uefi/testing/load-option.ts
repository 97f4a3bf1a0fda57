import { concatBytes } from "../../../base/wire.ts";
import { encodeDevicePath } from "../device-path.ts";
import { type LoadOption, LoadOptionHeader } from "../load-option.ts";
import { encodeUcs2 } from "../text.ts";

export function encodeLoadOption({ attributes, description, path, data }: LoadOption): Uint8Array {
  const paths = encodeDevicePath(path);
  return concatBytes([LoadOptionHeader.encode({ attributes, pathsLength: paths.length }), encodeUcs2(description), paths, data]);
}
