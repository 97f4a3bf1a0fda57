import { create } from "@bufbuild/protobuf";
import { LZ4_SLACK, lz4Bound, packLz4Block, unpackLz4Block } from "../base/lz4.ts";
import { checkState, SavedStateError } from "../base/saved-state.ts";
import { PAGER_UNIT } from "../memory/pager.ts";
import { type Data, DataSchema } from "./snapshot_pb.ts";

/** The most that one record of pages or sectors holds. */
export const MAX_DATA = PAGER_UNIT;

let scratch: Uint8Array | undefined;

function scratchBuffer(): Uint8Array {
  return (scratch ??= new Uint8Array(lz4Bound(MAX_DATA)));
}

/** Without `compress`, the result holds `bytes` itself. */
export function packData(bytes: Uint8Array, compress: boolean): Data {
  const length = compress ? packLz4Block(bytes, scratchBuffer()) : Infinity;
  if (length >= bytes.length) return create(DataSchema, { encoding: { case: "plain", value: bytes } });
  return create(DataSchema, { encoding: { case: "lz4", value: scratchBuffer().slice(0, length) } });
}

/** The result is valid until the next call of either function. */
export function unpackData(data: Data | undefined, length: number): Uint8Array {
  checkState(length <= MAX_DATA, "the length of a record");
  const encoding = data?.encoding;
  if (!encoding?.case) throw new SavedStateError("the saved state is packed in a way that this version does not know");
  let bytes = encoding.value;
  if (encoding.case === "lz4") {
    const output = scratchBuffer().subarray(0, length + LZ4_SLACK);
    try {
      bytes = output.subarray(0, unpackLz4Block(bytes, output, 0));
    } catch (error) {
      throw new SavedStateError("the saved state is corrupt: a record cannot be unpacked", { cause: error });
    }
  }
  checkState(bytes.length === length, "the length of a record");
  return bytes;
}
