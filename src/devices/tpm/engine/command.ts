// A command is declared as its table in the specification's part 3 has it: handles, parameters and results, each with its name there.

import type { Codecs, ValuesOf } from "../protocol/codec.ts";
import { type CommandName, Handle, HandleType, isSession, Limit, typeOf } from "../protocol/constants.ts";
import { type RcName, refuse } from "../protocol/errors.ts";
import type { NvIndex, Session } from "../state_pb.ts";
import type { Entity, Role } from "./entities.ts";
import type { Key, KeyPair } from "./keys.ts";
import type { TpmState } from "./state.ts";

/** What a command allows as one of its handles, and what it gets for it. */
export interface HandleKind<Value> {
  accepts(handle: number): boolean;
  /** It is called once the command has been authorized. */
  open(entity: Entity): Value;
  /** A handle with a role needs a session that authorizes it. */
  readonly role?: Role;
}

type HandleKinds = Readonly<Record<string, HandleKind<unknown>>>;
type Opened<Kinds> = { [Name in keyof Kinds]: Kinds[Name] extends HandleKind<infer Value> ? Value : never };
type Results<Output> = keyof Output extends never ? void : ValuesOf<Output>;

export interface Command<Handles = HandleKinds, Input = Codecs, Output = Codecs> {
  readonly handles?: Handles;
  readonly input?: Input;
  /** A result by the name `handle` comes first, and goes into the response's handle area. */
  readonly output?: Output;
  /** It may write the TPM's non-volatile memory. */
  readonly nv?: boolean;
  /** It ends the transient object among its handles. */
  readonly flushes?: boolean;
  /** It may end any number of objects. */
  readonly extensive?: boolean;
  readonly refusesSessions?: boolean;
  /** It must make all its checks before it changes anything. */
  run(state: TpmState, values: Opened<Handles> & ValuesOf<Input>): NoInfer<Results<Output> | Promise<Results<Output>>>;
}

export type Commands = { readonly [Name in CommandName]?: Command };
type None = Record<never, never>;

export function command<Handles extends HandleKinds = None, Input extends Codecs = None, Output extends Codecs = None>(
  declaration: Command<Handles, Input, Output>,
): Command {
  return declaration as unknown as Command;
}

export function as<Value>(role: Role, kind: HandleKind<Value>): HandleKind<Value> {
  return { ...kind, role };
}

export function orNull<Value>({ accepts, open }: HandleKind<Value>): HandleKind<Value | undefined> {
  return {
    accepts: (handle) => handle === Handle.NULL || accepts(handle),
    open: (entity) => (entity.handle === Handle.NULL ? undefined : open(entity)),
  };
}

export function entityWhere(accepts: (handle: number) => boolean): HandleKind<Entity> {
  return { accepts, open: (entity) => entity };
}

export function permanent(...handles: number[]): HandleKind<Entity> {
  return entityWhere((handle) => handles.includes(handle));
}

export const isObject = (handle: number): boolean => typeOf(handle) === HandleType.TRANSIENT || typeOf(handle) === HandleType.PERSISTENT;
const isIndex = (handle: number): boolean => typeOf(handle) === HandleType.NV_INDEX;
const isPcr = (handle: number): boolean => handle < Limit.pcrs;
export const HIERARCHIES: readonly number[] = [Handle.OWNER, Handle.ENDORSEMENT, Handle.PLATFORM];

export const PROVISION = as("user", permanent(Handle.OWNER, Handle.PLATFORM));
export const HIERARCHY_AUTH = as("user", permanent(...HIERARCHIES, Handle.LOCKOUT));
export const ENTITY = entityWhere((handle) => HIERARCHY_AUTH.accepts(handle) || isObject(handle) || isIndex(handle) || isPcr(handle));
export const PCR: HandleKind<number> = { accepts: isPcr, open: ({ handle }) => handle };
export const NV_AUTH = as(
  "user",
  entityWhere((handle) => PROVISION.accepts(handle) || isIndex(handle)),
);
export const NV_INDEX: HandleKind<NvIndex> = { accepts: isIndex, open: ({ index }) => index! };
export const CONTEXT = entityWhere((handle) => typeOf(handle) === HandleType.TRANSIENT || isSession(handle));

export function sessionOf(type: number): HandleKind<Session> {
  return { accepts: (handle) => typeOf(handle) === type, open: ({ session }) => session! };
}

/** An object that may lack its sensitive part. It is refused with `rc` if it is a sequence, or does not suit the command. */
export function keyWhere(suits: (key: Key) => boolean = () => true, rc: RcName = "TYPE"): HandleKind<Key> {
  return { accepts: isObject, open: ({ key }) => (key && suits(key) ? key : refuse(rc)) };
}

/** The same for an object that the caller has been authorized for, and that therefore has its sensitive part. */
export function ownKey(role: Role, suits?: (key: Key) => boolean, rc?: RcName): HandleKind<Key & KeyPair> {
  return as(role, keyWhere(suits, rc) as HandleKind<Key & KeyPair>);
}
