// Reads and writes the messages of HTTP/1.1.

import { KiB } from "../../base/size.ts";
import type { StreamReader } from "../stream-reader.ts";

const MAX_LINE_LENGTH = 16 * KiB;
const MAX_FIELDS = 200;

/** These fields describe one connection, and are not passed on. */
export const HOP_FIELDS = ["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"];
export const REDIRECTS = [301, 302, 303, 307, 308];
export const STATUSES_WITHOUT_BODY = [204, 205, 304];

export interface Head {
  /** The first line, as its three parts. */
  readonly start: readonly [string, string, string];
  readonly fields: Headers;
}

async function readFields(reader: StreamReader): Promise<Headers> {
  const fields = new Headers();
  for (let count = 0, line; (line = await reader.line(MAX_LINE_LENGTH)); count++) {
    const [, name, value] = /^([\w!#$%&'*+.^`|~-]+):([^\0\r]*)$/.exec(line) ?? [];
    if (!name || count === MAX_FIELDS) throw new Error(name ? `a message has more than ${MAX_FIELDS} fields` : "a field is malformed");
    fields.append(name, value!);
  }
  return fields;
}

/** `start` must match the first line, and have a group for each of its parts. */
export async function readHead(reader: StreamReader, start: RegExp): Promise<Head> {
  const [line, first = "", second = "", third = ""] = start.exec(await reader.line(MAX_LINE_LENGTH)) ?? [];
  if (line === undefined) throw new Error("the message is not HTTP");
  return { start: [first, second, third], fields: await readFields(reader) };
}

async function* readCount(reader: StreamReader, count: number): AsyncGenerator<Uint8Array> {
  for (let left = count; left > 0;) {
    const part = await reader.upTo(left);
    left -= part.length;
    yield part;
  }
}

/** A response that does not say how long it is lasts `toTheEnd` of the connection. Such a request has no body. */
export async function* readBody(reader: StreamReader, { fields }: Head, toTheEnd: boolean): AsyncGenerator<Uint8Array> {
  if (/chunked/i.test(fields.get("transfer-encoding") ?? "")) {
    for (;;) {
      const [size] = /^[\da-f]{1,12}(?=$|[;\s])/i.exec(await reader.line(MAX_LINE_LENGTH)) ?? [];
      if (size === undefined) throw new Error("a chunk has a malformed size");
      if (Number.parseInt(size, 16) === 0) return void (await readFields(reader));
      yield* readCount(reader, Number.parseInt(size, 16));
      await reader.line(2);
    }
  }
  const length = fields.get("content-length");
  if (length !== null && !/^\d{1,15}$/.test(length)) throw new Error("the Content-Length is malformed");
  if (length !== null) return yield* readCount(reader, Number(length));
  while (toTheEnd && (await reader.hasMore())) yield await reader.upTo(Infinity);
}

/** One byte for each character. */
export function latin1(text: string): Uint8Array {
  return Uint8Array.from(text, (character) => character.charCodeAt(0));
}

export function encodeHead(start: string, fields: Iterable<readonly [string, string]>): Uint8Array {
  return latin1([start, ...Array.from(fields, ([name, value]) => `${name}: ${value}`), "", ""].join("\r\n"));
}
