// Takes a command apart, runs it and builds its response: the specification's part 3, section 5.

import { hex } from "../../../base/inspect.ts";
import { COMMANDS } from "../commands/all.ts";
import { type Codecs, EMPTY, join, Reader, record, u16, u32 } from "../protocol/codec.ts";
import { Limit, SessionFlag, Tag } from "../protocol/constants.ts";
import { about, type Place, refuse, responseCode, TpmError } from "../protocol/errors.ts";
import type { Command } from "./command.ts";
import { findEntity } from "./entities.ts";
import { SessionArea } from "./session-area.ts";
import type { TpmState } from "./state.ts";

export const HEADER_SIZE = 10;
/** `code` is a command code or a response code. */
export const Header = record({ tag: u16, size: u32, code: u32 });
const SMALLEST_SESSION = 9;

export interface Outcome {
  readonly response: Uint8Array;
  /** Why the command was refused, in words. */
  readonly failure?: string;
}

export function commandName(request: Uint8Array): string {
  if (request.length < HEADER_SIZE) return "a truncated command";
  const { code } = Header.read(new Reader(request));
  return COMMANDS.get(code)?.name ?? hex(code);
}

function message(tag: number, code: number, ...parts: Uint8Array[]): Uint8Array {
  const body = join(...parts);
  return join(Header.write({ tag, size: HEADER_SIZE + body.length, code }), body);
}

function placeOf(subject: TpmError["subject"], { handles = {}, input = {} }: Partial<Command> = {}): Place | undefined {
  if (typeof subject === "number") return { kind: "session", index: subject };
  const places = [
    { kind: "handle", index: Object.keys(handles).indexOf(subject ?? "") },
    { kind: "parameter", index: Object.keys(input).indexOf(subject ?? "") },
  ] as const;
  return places.find(({ index }) => index >= 0);
}

export function failed({ rc, subject, message: text }: TpmError, command?: Command): Outcome {
  const place = placeOf(subject, command);
  const blamed = place && (typeof subject === "number" ? `session ${subject + 1}` : subject);
  return { response: message(Tag.NO_SESSIONS, responseCode(rc, place)), failure: blamed ? `${text} for ${blamed}` : text };
}

function readSessionArea(reader: Reader, command: Command): Uint8Array {
  const size = u32.read(reader);
  if (size < SMALLEST_SESSION || size > reader.left) refuse("SIZE");
  return command.refusesSessions ? refuse("AUTH_CONTEXT") : reader.take(size);
}

function readParameters(input: Codecs, bytes: Uint8Array): Record<string, unknown> {
  const reader = new Reader(bytes);
  const values = Object.entries(input).map(([name, codec]) => [name, about(name, () => codec.read(reader))]);
  return reader.left === 0 ? Object.fromEntries(values) : refuse("SIZE");
}

async function run(state: TpmState, command: Command, tag: number, code: number, reader: Reader): Promise<Uint8Array> {
  const { input = {}, output: { handle: handleResult, ...output } = {} } = command;
  const kinds = Object.entries(command.handles ?? {});
  const handles = kinds.map(([name, kind]) => {
    const handle = about(name, () => u32.read(reader));
    return kind.accepts(handle) ? handle : refuse("VALUE", name);
  });
  const entities = kinds.map(([name], index) => about(name, () => findEntity(state, handles[index]!)));
  const area = tag === Tag.SESSIONS ? readSessionArea(reader, command) : EMPTY;
  const request = { code, entities, roles: kinds.map(([, { role }]) => role), parameters: reader.rest() };
  const [canDecrypt, canEncrypt] = [input, output].map((codecs) => Object.values(codecs)[0]?.isSized);
  const sessions = new SessionArea(state, request, area, (canDecrypt ? SessionFlag.decrypt : 0) | (canEncrypt ? SessionFlag.encrypt : 0));

  const values = readParameters(input, sessions.authorize());
  kinds.forEach(([name, kind], index) => (values[name] = about(name, () => kind.open(entities[index]!))));
  const returned = ((await command.run(state, values)) ?? {}) as Record<string, unknown>;

  const handle = handleResult?.write(returned.handle) ?? EMPTY;
  const plain = record(output).write(returned);
  if (command.refusesSessions) return message(tag, 0, handle, plain);
  const { results, area: acknowledgements } = sessions.respond(plain);
  return message(tag, 0, handle, tag === Tag.SESSIONS ? u32.write(results.length) : EMPTY, results, acknowledgements);
}

/** `request` must be a private copy. */
export async function execute(state: TpmState, request: Uint8Array): Promise<Outcome> {
  let command: Command | undefined;
  try {
    const reader = new Reader(request);
    const { tag, size, code } = Header.read(reader);
    if (tag !== Tag.NO_SESSIONS && tag !== Tag.SESSIONS) refuse("BAD_TAG");
    if (size !== request.length || size > Limit.message) refuse("COMMAND_SIZE");
    command = COMMANDS.get(code) ?? refuse("COMMAND_CODE");
    return { response: await run(state, command, tag, code, reader) };
  } catch (error) {
    if (!(error instanceof TpmError)) throw error;
    return failed(error, command);
  }
}
