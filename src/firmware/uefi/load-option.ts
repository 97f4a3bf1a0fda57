// The content of a Boot#### variable: UEFI specification, section 3.1.3.

import { GuestError } from "../../base/errors.ts";
import { concatBytes, struct, u16, u32 } from "../../base/wire.ts";
import { type DevicePath, encodeDevicePath, parseDevicePath } from "./device-path.ts";
import { decodeUcs2, encodeUcs2 } from "./text.ts";

export const LOAD_OPTION_ACTIVE = 0x1;
/** These bits are zero for an option that boots a system, and nonzero for a tool such as a set-up program. */
export const LOAD_OPTION_CATEGORY = 0x1f00;

export interface LoadOption {
  readonly attributes: number;
  readonly description: string;
  readonly path: DevicePath;
  /** What the image is given as its load options. */
  readonly data: Uint8Array;
}

const LoadOptionHeader = struct("load option", { attributes: u32, pathsLength: u16 });

/** Throws `GuestError` if it is damaged. */
export function parseLoadOption(bytes: Uint8Array): LoadOption {
  const { attributes, pathsLength } = LoadOptionHeader.read(bytes);
  const description = decodeUcs2(bytes.subarray(LoadOptionHeader.size));
  const start = LoadOptionHeader.size + description.length * 2 + 2;
  if (start + pathsLength > bytes.length) throw new GuestError("a load option's device path runs past its end");
  return {
    attributes,
    description,
    path: parseDevicePath(bytes.subarray(start, start + pathsLength)),
    data: bytes.subarray(start + pathsLength),
  };
}

export function encodeLoadOption({ attributes, description, path, data }: LoadOption): Uint8Array {
  const paths = encodeDevicePath(path);
  return concatBytes([LoadOptionHeader.encode({ attributes, pathsLength: paths.length }), encodeUcs2(description), paths, data]);
}
