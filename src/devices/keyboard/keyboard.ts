import { GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { reserved, struct, u16, u32 } from "../../base/wire.ts";
import type { FirmwareKey } from "../../firmware/uefi/host.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, VmbusDevice } from "../../vmbus/device.ts";
import { Responder } from "../../vmbus/responder.ts";
import { characterOf, GAP, RELEASE, SCAN_CODES } from "./keys.ts";
import { KeyboardStateSchema, SessionStateSchema } from "./state_pb.ts";
import { MAX_WAITING_STROKES, Strokes } from "./strokes.ts";

const log = logger("keyboard");

const MessageType = { VERSION_REQUEST: 1, VERSION_RESPONSE: 2, KEY: 3, INDICATORS: 4 };
const VERSION = 0x1_0000;
const Message = struct("keyboard message", { type: u32, value: u32 });
const KeyMessage = struct("key", { type: u32, code: u16, padding: reserved(2), flags: u32 });
const RELEASE_FLAG = 2;
const PREFIX_FLAGS: Readonly<Record<number, number>> = { 0xe0: 4, 0xe1: 8 };
/** Pause is the one key with two scan codes. */
const [PAUSE, AFTER_PAUSE] = [SCAN_CODES.get("Pause")!, SCAN_CODES.get("NumLock")!];
const NAMES = new Map(Array.from(SCAN_CODES, ([name, code]) => [code, name]));

/**
 * A program that reads the keyboard's events has room for only about ten keys. So the gap after a typed key lasts until the guest has gone
 * idle or, if it is busy, has done enough work to have given that program a turn.
 */
const PACE = { shortestMs: 8, longestMs: 400, instructions: 10_000_000 };
/** Linux drops the keys that come between its handshake and the moment when it has connected its input device. */
const AFTER_HANDSHAKE_MS = 250;

function keyMessage(stroke: number): Uint8Array {
  const flags = (stroke & RELEASE ? RELEASE_FLAG : 0) | (PREFIX_FLAGS[(stroke >> 8) & 0xff] ?? 0);
  return KeyMessage.encode({ type: MessageType.KEY, code: stroke & 0xff, flags });
}

export interface KeyboardHost {
  /** Called whenever the guest gets a key. */
  onKey(): void;
  activity(): { halts: bigint; instructions: number };
}

/** Keys wait here until a driver has connected, unless the firmware reads them first. */
export class Keyboard implements VmbusDevice {
  readonly offer = {
    name: "keyboard",
    classId: "f912ad6d-2b17-48ea-bd65-f927a61c7684",
    instanceId: "7ab7150e-4e7b-4c0d-a3c8-52d90f6e1b47",
  };
  readonly #counts = { badRequests: 0, sent: 0 };
  readonly #host: KeyboardHost;
  #strokes = new Strokes();
  #driver: Responder | undefined;
  #pause: ReturnType<typeof setTimeout> | undefined;
  #isRunning = false;
  #capsLock = false;

  constructor(host: KeyboardHost) {
    this.#host = host;
  }

  open(channel: Channel, saved: Uint8Array = new Uint8Array()): ChannelHandler {
    const { unsent, agreed } = decodeState(SessionStateSchema, saved);
    const answer = (payload: Uint8Array): Uint8Array[] => {
      const { type, value } = Message.read(payload);
      if (type === MessageType.INDICATORS) return [];
      if (type !== MessageType.VERSION_REQUEST) throw new GuestError(`there is no keyboard message ${type}`);
      this.#driver = value === VERSION ? responder : undefined;
      this.#wait(AFTER_HANDSHAKE_MS);
      return [Message.encode({ type: MessageType.VERSION_RESPONSE, value: Number(value === VERSION) })];
    };
    const responder = new Responder(channel, { answer, counts: this.#counts, log }, unsent);
    if (agreed) this.#driver = responder;
    return {
      poll: () => {
        responder.poll();
        this.#send();
      },
      save: () => encodeState(SessionStateSchema, { unsent: responder.unsent, agreed: this.#driver !== undefined }),
      close: () => {
        this.#driver = undefined;
        clearTimeout(this.#pause);
        this.#pause = undefined;
      },
    };
  }

  /** Resolves to whether the guest got the strokes. */
  strike(strokes: readonly number[]): Promise<boolean> {
    const taken = this.#strokes.add(
      strokes.flatMap((stroke) => ((stroke & ~RELEASE) === PAUSE ? [stroke, AFTER_PAUSE | (stroke & RELEASE)] : stroke)),
    );
    this.#send();
    return taken;
  }

  cancel(): void {
    this.#strokes.cancel();
    this.#send();
  }

  /** For the firmware: the next key that is not a modifier. It stays until `takeKey`. */
  peekKey(): FirmwareKey | undefined {
    const strokes = this.#strokes;
    for (let stroke = strokes.first; stroke !== undefined; strokes.take(), stroke = strokes.first) {
      const name = NAMES.get(stroke);
      if (name === "CapsLock") this.#capsLock = !this.#capsLock;
      if (!name || /^(Control|Shift|Alt|Meta|CapsLock)/.test(name)) continue;
      const isDown = (modifier: string): boolean => ["Left", "Right"].some((side) => strokes.down.has(SCAN_CODES.get(modifier + side)!));
      const shift = isDown("Shift");
      const character = characterOf(stroke, shift !== (this.#capsLock && name.startsWith("Key")));
      return { name, character, shift, control: isDown("Control"), alt: isDown("Alt") };
    }
    return undefined;
  }

  /** The releases that follow the key go with it, so that the caller of a press does not wait for the next key to be read. */
  takeKey(): void {
    const strokes = this.#strokes;
    do strokes.take();
    while (strokes.first === GAP || (strokes.first ?? 0) & RELEASE);
    this.#host.onKey();
  }

  setRunning(isRunning: boolean): void {
    this.#isRunning = isRunning;
    this.#send();
  }

  beforeBoot(): void {
    this.#strokes.down.clear();
    this.#strokes.cancel();
    this.#capsLock = false;
  }

  save(): Uint8Array {
    return encodeState(KeyboardStateSchema, { waiting: this.#strokes.all, down: [...this.#strokes.down], capsLock: this.#capsLock });
  }

  restore(state: Uint8Array): void {
    const { waiting, down, capsLock } = decodeState(KeyboardStateSchema, state);
    const isStroke = (stroke: number): boolean => stroke === GAP || NAMES.has(stroke & ~RELEASE);
    checkState(waiting.length <= MAX_WAITING_STROKES + NAMES.size && waiting.every(isStroke), "the keys that wait");
    checkState(
      down.every((code) => NAMES.has(code)),
      "the keys that are down",
    );
    this.#strokes = new Strokes(down, waiting);
    this.#capsLock = capsLock;
  }

  inspect() {
    const { down, length } = this.#strokes;
    return {
      connected: this.#driver !== undefined,
      down: Array.from(down, (code) => NAMES.get(code)!),
      waiting: length,
      ...this.#counts,
    } satisfies InspectNode;
  }

  #send(): void {
    const strokes = this.#strokes;
    const before = this.#host.activity();
    while (this.#driver && this.#isRunning && this.#pause === undefined && strokes.first !== undefined) {
      if (strokes.first === GAP) this.#awaitGuest(before, PACE.longestMs);
      else if (this.#driver.send(keyMessage(strokes.first))) this.#counts.sent++;
      else return;
      strokes.take();
      this.#host.onKey();
    }
  }

  #awaitGuest(before: ReturnType<KeyboardHost["activity"]>, patience: number): void {
    this.#wait(PACE.shortestMs, () => {
      const { halts, instructions } = this.#host.activity();
      if (halts !== before.halts || instructions - before.instructions >= PACE.instructions || patience <= 0) this.#send();
      else this.#awaitGuest(before, patience - PACE.shortestMs);
    });
  }

  #wait(ms: number, then = (): void => this.#send()): void {
    clearTimeout(this.#pause);
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      then();
    }, ms);
  }
}
