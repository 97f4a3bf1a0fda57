import type { Message } from "@bufbuild/protobuf";

/** A message's fields as plain data. All the firmware's records are saved, so state.proto is the only place that declares them. */
export type Saved<M> = {
  [Name in keyof M as Exclude<Name, keyof Message>]: M[Name] extends (infer Item extends Message)[] ? Saved<Item>[] : M[Name];
};

/**
 * Removes a restored record's mark as a protobuf message. With the mark, `create` would not convert the plain records that have been added
 * to it.
 */
export function plain<Record extends object>(record: Record): Record {
  return { ...record, $typeName: undefined };
}
