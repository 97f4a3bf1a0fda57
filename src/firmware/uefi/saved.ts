import type { Message } from "@bufbuild/protobuf";

/** A message's fields as plain data. The firmware's records are all saved, so state.proto is their one declaration. */
export type Saved<M> = { [Name in keyof M as Exclude<Name, keyof Message>]: M[Name] extends (infer Item extends Message)[] ? Saved<Item>[] : M[Name] };
