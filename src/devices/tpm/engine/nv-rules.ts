// Who may read and write an NV index: the specification's part 1, section 37.

import { digestSize } from "../crypto/hash.ts";
import { Handle, NvFlag, NvType } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { NvIndex } from "../state_pb.ts";
import type { Entity } from "./entities.ts";

/** The size that an index of this type must have. An ordinary one may have any. */
export function sizeOfType(type: number, nameAlg: number): number | undefined {
  if (type === NvType.COUNTER || type === NvType.BITS) return 8;
  if (type === NvType.EXTEND) return digestSize(nameAlg);
  return type === NvType.ORDINARY ? undefined : refuse("ATTRIBUTES");
}

/** If the index has authorized the command itself, its attributes have been checked already. */
export function checkAuthorizer({ handle }: Entity, index: NvIndex, access: "READ" | "WRITE"): void {
  if (handle === Handle.OWNER ? !(index.attributes & NvFlag[`OWNER${access}`]) : handle !== index.handle) refuse("NV_AUTHORIZATION");
}

export function checkAccess(authorizer: Entity, index: NvIndex, access: "READ" | "WRITE"): void {
  if (index.attributes & NvFlag[`${access}LOCKED`]) refuse("NV_LOCKED");
  checkAuthorizer(authorizer, index, access);
  if (access === "READ" && !(index.attributes & NvFlag.WRITTEN)) refuse("NV_UNINITIALIZED");
}

export function checkRange({ data }: NvIndex, offset: number, size: number): void {
  if (offset > data.length) refuse("VALUE", "offset");
  if (size > data.length - offset) refuse("NV_RANGE");
}
