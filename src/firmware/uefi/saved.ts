import type { Message } from "@bufbuild/protobuf";

/** A message's fields as plain data. The firmware's records are all saved, so state.proto is their one declaration. */
export type Saved<M> = { [Name in keyof M as Exclude<Name, keyof Message>]: M[Name] extends (infer Item extends Message)[] ? Saved<Item>[] : M[Name] };

/** A record that was restored is still marked as a message, and `create` would not look at the plain ones added to it. */
export function plain<Record extends object>(record: Record): Record {
  return { ...record, $typeName: undefined };
}
