// The loaded image protocol: UEFI specification, section 9.1.

import { reserved, struct, u32 } from "../../base/wire.ts";
import { pointer } from "./address-space.ts";

export const LoadedImage = struct("loaded image", {
  revision: pointer,
  parent: pointer,
  systemTable: pointer,
  device: pointer,
  file: pointer,
  padding: reserved(8),
  optionsSize: pointer,
  options: pointer,
  base: pointer,
  size: pointer,
  codeType: u32,
  dataType: u32,
  unload: pointer,
});
