import { ConfigError, GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { ScreenSize } from "../../firmware/framebuffer.ts";
import type { PointerReport } from "../../firmware/uefi/host.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, VmbusDevice } from "../../vmbus/device.ts";
import { Responder } from "../../vmbus/responder.ts";
import {
  deviceInfo,
  Header,
  MAX_NOTCHES,
  message,
  MessageType,
  MOUSE_CLASS,
  POSITIONS,
  Report,
  VERSION,
  VersionRequest,
  VersionResponse,
} from "./protocol.ts";
import { MouseStateSchema, SessionStateSchema } from "./state_pb.ts";

const log = logger("mouse");

/** The oldest report is dropped for one that would exceed this. */
export const MAX_WAITING_REPORTS = 64;
const AT_REST: PointerReport = { x: 0, y: 0, buttons: 0, wheel: 0 };

/** A position is in pixels, and a button is its bit. */
export type MouseAction = { x: number; y: number } | { press: number } | { release: number } | { notches: number };

export interface MouseScreen {
  readonly size: ScreenSize;
  expectChange(): void;
}

/** The middle of a pixel, so that the guest's rounding finds the same one. A position outside the screen is taken to its edge. */
function scale(pixel: number, pixels: number): number {
  if (!Number.isFinite(pixel)) throw new ConfigError("the mouse's position must be two numbers");
  return Math.floor(((Math.min(Math.max(Math.floor(pixel), 0), pixels - 1) + 0.5) * POSITIONS) / pixels);
}

export class Mouse implements VmbusDevice {
  readonly offer = { name: "mouse", classId: MOUSE_CLASS, instanceId: "7ab7150e-3005-4c0d-b6e1-9c47a2d85f30" };
  readonly #screen: MouseScreen;
  readonly #counts = { badRequests: 0, sent: 0 };
  /** The reports that neither the driver nor the firmware has taken. Of several moves in a row, only the last is kept. */
  #waiting: (PointerReport & { isMove?: boolean })[] = [];
  #latest = AT_REST;
  #driver: Responder | undefined;
  #isRunning = false;

  constructor(screen: MouseScreen) {
    this.#screen = screen;
  }

  open(channel: Channel, saved: Uint8Array = new Uint8Array()): ChannelHandler {
    const { unsent, connected } = decodeState(SessionStateSchema, saved);
    const answer = (payload: Uint8Array): Uint8Array[] => {
      const { type } = Header.read(payload);
      if (type === MessageType.DEVICE_INFO_ACK) {
        // Old clicks were meant for whatever was on the screen then.
        this.#waiting = [];
        this.#driver = responder;
        return [];
      }
      if (type !== MessageType.VERSION_REQUEST) throw new GuestError(`there is no mouse message ${type}`);
      const { version } = VersionRequest.read(payload, Header.size);
      const response = message(MessageType.VERSION_RESPONSE, VersionResponse.encode({ version, approved: Number(version === VERSION) }));
      this.#driver = undefined;
      return version === VERSION ? [response, deviceInfo()] : [response];
    };
    const responder = new Responder(channel, { answer, counts: this.#counts, log }, unsent);
    if (connected) this.#driver = responder;
    return {
      poll: () => {
        responder.poll();
        this.#send();
      },
      save: () => encodeState(SessionStateSchema, { unsent: responder.unsent, connected: this.#driver !== undefined }),
      close: () => void (this.#driver = undefined),
    };
  }

  act(actions: readonly MouseAction[]): void {
    for (const action of actions) {
      const isMove = "x" in action;
      this.#latest = this.#after(action);
      if (isMove && this.#waiting.at(-1)?.isMove) this.#waiting.pop();
      if (this.#waiting.push({ ...this.#latest, isMove }) > MAX_WAITING_REPORTS) this.#waiting.shift();
    }
    this.#screen.expectChange();
    this.#send();
  }

  /** For the firmware. */
  get hasReport(): boolean {
    return this.#waiting.length > 0;
  }

  takeReport(): PointerReport | undefined {
    return this.#waiting.shift();
  }

  setRunning(isRunning: boolean): void {
    this.#isRunning = isRunning;
    this.#send();
  }

  reset(): void {
    this.#waiting = [];
    this.#latest = AT_REST;
  }

  save(): Uint8Array {
    const { x, y, buttons } = this.#latest;
    return encodeState(MouseStateSchema, { x, y, pressed: buttons !== 0 || this.hasReport });
  }

  restore(state: Uint8Array): void {
    const { x, y, pressed } = decodeState(MouseStateSchema, state);
    checkState(x < POSITIONS && y < POSITIONS, "the mouse's position");
    this.#latest = { ...AT_REST, x, y };
    this.#waiting = pressed ? [this.#latest] : [];
  }

  inspect() {
    const { x, y, buttons } = this.#latest;
    return { connected: this.#driver !== undefined, x, y, buttons, waiting: this.#waiting.length, ...this.#counts } satisfies InspectNode;
  }

  #after(action: MouseAction): PointerReport {
    const report = { ...this.#latest, wheel: 0 };
    const { width, height } = this.#screen.size;
    if ("x" in action) return { ...report, x: scale(action.x, width), y: scale(action.y, height) };
    if ("press" in action) return { ...report, buttons: report.buttons | action.press };
    if ("release" in action) return { ...report, buttons: report.buttons & ~action.release };
    if (!Number.isInteger(action.notches) || Math.abs(action.notches) > MAX_NOTCHES) {
      throw new ConfigError(`the wheel must turn by a whole number of notches, up to ${MAX_NOTCHES}`);
    }
    return { ...report, wheel: -action.notches };
  }

  #send(): void {
    while (this.#isRunning && this.#waiting[0] && this.#driver?.send(message(MessageType.REPORT, Report.encode(this.#waiting[0])))) {
      this.#waiting.shift();
      this.#counts.sent++;
    }
  }
}
