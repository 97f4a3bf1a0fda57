// Damages saved state so that it still decodes, and so reaches the checks that follow the decoding.

import { BinaryReader, BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import type { Random } from "../cpu/random.ts";
import { edgy, mutate } from "./mutate.ts";

interface Field {
  readonly number: number;
  readonly type: WireType;
  readonly raw: Uint8Array;
}

/** Nothing if the bytes are not a message. */
function fieldsOf(bytes: Uint8Array): Field[] | undefined {
  const fields: Field[] = [];
  try {
    for (const reader = new BinaryReader(bytes); reader.pos < reader.len;) {
      const [number, type] = reader.tag();
      fields.push({ number, type, raw: reader.skip(type, number) });
    }
    return fields;
  } catch {
    return undefined;
  }
}

function changed(random: Random, field: Field): Field {
  const writer = new BinaryWriter();
  if (field.type === WireType.Varint) return { ...field, raw: writer.uint64(edgy(random, random.pick([8, 32, 64]))).finish() };
  if (field.type !== WireType.LengthDelimited) return { ...field, raw: random.fill(new Uint8Array(field.raw.length)) };
  return { ...field, raw: writer.bytes(mutateState(random, new BinaryReader(field.raw).bytes())).finish() };
}

/** A protobuf message with one field, at any depth, changed, dropped, repeated or added. */
export function mutateState(random: Random, message: Uint8Array): Uint8Array {
  const fields = fieldsOf(message);
  if (!fields || random.oneIn(30)) return mutate(random, message);
  const action = fields.length === 0 ? 0 : random.below(10);
  // The larger of two, because that is where the nested messages are.
  const [at = 0] =
    fields.length === 0
      ? []
      : [random.below(fields.length), random.below(fields.length)].sort((a, b) => fields[b]!.raw.length - fields[a]!.raw.length);
  // A number that is zero is not stored, so only adding it can change it.
  if (action === 0) fields.push(changed(random, { number: random.between(1, 12), type: WireType.Varint, raw: message }));
  else if (action === 1) fields.splice(at, 1);
  else if (action === 2) fields.push(fields[at]!);
  else fields[at] = changed(random, fields[at]!);
  return fields.reduce((writer, { number, type, raw }) => writer.tag(number, type).raw(raw), new BinaryWriter()).finish();
}
