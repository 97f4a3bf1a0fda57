// The guest's name server. It never passes a guest's message on, but asks the uplink for each name.

import * as dns from "@dnsquery/dns-packet";
import { checkState } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import { formatIp, LOOPBACK, parseIp } from "../addresses.ts";
import { type Endpoint, serveStream } from "../endpoint.ts";
import { StreamReader } from "../stream-reader.ts";
import { Refusal, type Uplink } from "../uplink.ts";

const Code = { OK: 0, FORMAT_ERROR: 1, SERVER_FAILURE: 2, NO_SUCH_NAME: 3, NOT_IMPLEMENTED: 4 } as const;
const HEADER_SIZE = 12;
const MAX_UDP_SIZE = 512;
const MAX_TCP_SIZE = 65_535;
const MAX_LOOKUPS = 64;
const TTL_SECONDS = 30;
/** The addresses that stand for names are from a range that the internet does not use. The oldest one is used again for a further name. */
const STAND_INS = { first: parseIp("198.18.0.1")!, count: 16_384 };
const HOST_NAME = /^[\w-]{1,63}(\.[\w-]{1,63})*$/;

export class NameServer {
  readonly #uplink: Uplink | undefined;
  readonly #gateway: () => number;
  readonly #onRefusal: (reason: Refusal) => void;
  /** The names that have stand-ins, with their numbers. The oldest is first. */
  readonly #numbers = new Map<string, number>();
  readonly #names: string[] = [];
  #lookups = 0;

  /** `gateway` gives the address at which the guest sees the host's loopback. */
  constructor(uplink: Uplink | undefined, gateway: () => number, onRefusal: (reason: Refusal) => void) {
    this.#uplink = uplink;
    this.#gateway = gateway;
    this.#onRefusal = onRefusal;
  }

  /** The name for which an address stands. */
  nameAt(address: number): string | undefined {
    return this.#names[address - STAND_INS.first];
  }

  /** A snapshot holds these, because the guest remembers the addresses. */
  save(): string[] {
    return this.#names;
  }

  restore(names: readonly string[]): void {
    const isSound = names.length <= STAND_INS.count && new Set(names).size === names.length && names.every((name) => HOST_NAME.test(name));
    checkState(isSound, "the names that the guest has looked up");
    for (const name of names) this.#standIn(name);
  }

  /** Resolves to undefined for a message that gets no answer. */
  async answer(query: Uint8Array, maxSize = MAX_UDP_SIZE): Promise<Uint8Array | undefined> {
    if (query.length < HEADER_SIZE || query[2]! & 0x80) return undefined;
    const flags = dns.RECURSION_AVAILABLE | ((query[2]! << 8) & dns.RECURSION_DESIRED);
    const reply = (code: number, questions: dns.Question[] = [], answers: dns.Answer[] = []): Uint8Array =>
      dns.encode({ type: "response", id: query[0]! * 256 + query[1]!, flags: flags | code, questions, answers });
    if (query[2]! & 0x78) return reply(Code.NOT_IMPLEMENTED);
    let question: dns.Question;
    try {
      if (query[4] !== 0 || query[5] !== 1) return reply(Code.FORMAT_ERROR);
      question = dns.question.decode(query, HEADER_SIZE);
    } catch {
      return reply(Code.FORMAT_ERROR);
    }
    if (!HOST_NAME.test(question.name)) return question.name === "." ? reply(Code.OK, [question]) : reply(Code.FORMAT_ERROR);
    try {
      const answers = await this.#lookUp(question);
      const whole = reply(answers ? Code.OK : Code.NO_SUCH_NAME, [question], answers);
      return whole.length <= maxSize ? whole : reply(dns.TRUNCATED_RESPONSE, [question]);
    } catch (error) {
      if (error instanceof Refusal) this.#onRefusal(error);
      return reply(error instanceof Refusal ? Code.NO_SUCH_NAME : Code.SERVER_FAILURE, [question]);
    }
  }

  /** Over TCP, each message follows its length. */
  serve(guest: Endpoint): Endpoint {
    return serveStream(guest, async (input, end) => {
      const reader = new StreamReader(input);
      while (await reader.hasMore()) {
        const [high, low] = await reader.exactly(2);
        const answer = await this.answer(await reader.exactly(high! * 256 + low!), MAX_TCP_SIZE);
        if (answer) await end.send(concatBytes([[answer.length >> 8, answer.length], answer]));
      }
    });
  }

  async #lookUp({ name, type }: dns.Question): Promise<dns.Answer[] | undefined> {
    const uplink = this.#uplink;
    if (!uplink) return undefined;
    // The stack has no IPv6, so such an address would only make a program wait.
    if (type === "AAAA") return [];
    if (!uplink.resolve) return type === "A" ? [{ name, type, ttl: TTL_SECONDS, data: formatIp(this.#standIn(name.toLowerCase())) }] : [];
    if (this.#lookups === MAX_LOOKUPS) throw new Error("too many names are being looked up");
    this.#lookups++;
    const answers = await uplink.resolve(name, type).finally(() => this.#lookups--);
    return answers?.map((answer) => {
      const isHost = answer.type === "A" && answer.data === LOOPBACK;
      return { ...answer, ttl: TTL_SECONDS, ...(isHost && { data: formatIp(this.#gateway()) }) } as dns.Answer;
    });
  }

  #standIn(name: string): number {
    const isFull = this.#names.length === STAND_INS.count;
    const number = this.#numbers.get(name) ?? (isFull ? this.#numbers.values().next().value! : this.#names.length);
    this.#numbers.delete(this.#names[number] ?? name);
    this.#numbers.set(name, number);
    this.#names[number] = name;
    return STAND_INS.first + number;
  }
}
