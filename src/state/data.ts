import { create } from "@bufbuild/protobuf";
import { LZ4_SLACK, lz4Bound, packLz4Block, unpackLz4Block } from "../base/lz4.ts";
import { checkState, SavedStateError } from "../base/saved-state.ts";
import { PAGER_UNIT } from "../memory/pager.ts";
import { type Data, DataSchema } from "./snapshot_pb.ts";

/** The most that one record of pages or sectors holds. */
export const MAX_DATA = PAGER_UNIT;

/** Makes the data of a record from `length` bytes, which `fill` must write. */
export type Packer = (length: number, fill: (bytes: Uint8Array) => void) => Data;

/** Each result of the packer is valid only until its next call, because it reuses two buffers. */
export function createPacker(compress: boolean): Packer {
  const plain = new Uint8Array(MAX_DATA);
  const packed = compress ? new Uint8Array(lz4Bound(MAX_DATA)) : undefined;
  return (length, fill) => {
    const bytes = plain.subarray(0, length);
    fill(bytes);
    const block = packed?.subarray(0, packLz4Block(bytes, packed));
    return create(DataSchema, {
      encoding: block && block.length < length ? { case: "lz4", value: block } : { case: "plain", value: bytes },
    });
  };
}

/** Wraps a packer so that each result is a copy, which stays valid. */
export function keeping(pack: Packer): Packer {
  return (length, fill) => {
    const data = pack(length, fill);
    data.encoding.value = data.encoding.value?.slice();
    return data;
  };
}

let scratch: Uint8Array | undefined;

/** The result is valid until the next call. */
export function unpackData(data: Data | undefined, length: number): Uint8Array {
  checkState(length <= MAX_DATA, "the length of a record");
  const encoding = data?.encoding;
  if (!encoding?.case) throw new SavedStateError("the saved state is packed in a way that this version does not know");
  let bytes = encoding.value;
  if (encoding.case === "lz4") {
    const output = (scratch ??= new Uint8Array(MAX_DATA + LZ4_SLACK)).subarray(0, length + LZ4_SLACK);
    try {
      bytes = output.subarray(0, unpackLz4Block(bytes, output, 0));
    } catch (error) {
      throw new SavedStateError("the saved state is corrupt: a record cannot be unpacked", { cause: error });
    }
  }
  checkState(bytes.length === length, "the length of a record");
  return bytes;
}
