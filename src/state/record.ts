import { create, type DescField, type MessageInitShape } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { encodeState } from "../base/saved-state.ts";
import { totalLength } from "../disk/buffers.ts";
import { DataSchema, GuestFilePartSchema, PagesSchema, RecordSchema, SectorsSchema } from "./snapshot_pb.ts";

export type RecordBody = NonNullable<MessageInitShape<typeof RecordSchema>["body"]>;

function asField({ number }: DescField, parts: readonly Uint8Array[]): Uint8Array[] {
  return [new BinaryWriter().tag(number, WireType.LengthDelimited).uint32(totalLength(parts)).finish(), ...parts];
}

/**
 * Encodes a `Record` as a list of parts. The bulk data of pages, sectors or a guest's file is the last part and is not copied, because the
 * protobuf library would leave three times its size as garbage.
 */
export function encodeRecord(body: RecordBody): Uint8Array[] {
  if (body.case !== "pages" && body.case !== "sectors" && body.case !== "guestFilePart") return [encodeState(RecordSchema, { body })];
  const schema = { pages: PagesSchema, sectors: SectorsSchema, guestFilePart: GuestFilePartSchema }[body.case];
  const { encoding } = create(DataSchema, body.value.data);
  const data = encoding.case ? asField(schema.field.data, asField(DataSchema.field[encoding.case], [encoding.value])) : [];
  return asField(RecordSchema.field[body.case], [encodeState(schema, { ...body.value, data: undefined }), ...data]);
}
