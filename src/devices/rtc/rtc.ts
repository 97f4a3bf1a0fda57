import { hex, type InspectNode, Mutable } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { InterruptLine } from "../../hv/partition.ts";
import { ALL_FLAGS, type InterruptSettings, RtcInterrupts } from "./interrupts.ts";
import { RtcStateSchema } from "./state_pb.ts";

export const RTC_PORT = 0x70;
export const RTC_PORT_COUNT = 2;

// The registers of the MC146818.
const SECONDS = 0x00;
const MINUTES = 0x02;
const HOURS = 0x04;
const WEEKDAY = 0x06;
const DAY = 0x07;
const MONTH = 0x08;
const YEAR = 0x09;
const STATUS_A = 0x0a;
const STATUS_B = 0x0b;
const STATUS_C = 0x0c;
const STATUS_D = 0x0d;
/** The chip has no century register, but every PC keeps the century in this byte. */
const CENTURY = 0x32;
const TIME_REGISTERS = [SECONDS, MINUTES, HOURS, WEEKDAY, DAY, MONTH, YEAR, CENTURY];

const A_UPDATE_IN_PROGRESS = 0x80;
/** With both of these bits set, the divider is held in reset, and the chip counts nothing. */
const A_DIVIDER_RESET = 0x60;
const A_RATE = 0x0f;
/** A 32,768 Hz crystal, and a periodic rate of 1,024 Hz. */
const A_DEFAULT = 0x26;
const B_SET = 0x80;
const B_BINARY = 0x04;
const B_24_HOUR = 0x02;
const D_BATTERY_GOOD = 0x80;
const HOURS_PM = 0x80;
/** An alarm register with both of these bits set matches every value. */
const ALARM_ANY = 0xc0;
/** The clock may differ from the host's by at most a century. */
const MAX_OFFSET_MS = 100 * 365 * 86_400_000;
/** This is more than any offset that a guest can set, and less than the range of a `Date`. */
const MAX_SAVED_OFFSET_MS = 1e15;

/** The periodic rate in hertz that status A selects. Selections 1 and 2 repeat 8 and 9. */
function periodicRate(statusA: number): number {
  const selection = statusA & A_RATE;
  return selection && 65_536 >> (selection <= 2 ? selection + 7 : selection);
}

/** The CMOS clock and its 128 bytes of memory. It keeps UTC, as an offset from the host's clock. */
export class Rtc {
  readonly #now: () => number;
  readonly #ram = new Uint8Array(128);
  #index = 0;
  #offsetMs = 0;
  readonly #interrupts: RtcInterrupts;

  /** `now` gives milliseconds since 1970. */
  constructor(now: () => number, line: InterruptLine) {
    this.#now = now;
    this.#ram[STATUS_A] = A_DEFAULT;
    this.#ram[STATUS_B] = B_24_HOUR;
    this.#interrupts = new RtcInterrupts(line, this, () => this.#interruptSettings());
  }

  /** The clock's time, in milliseconds since 1970. */
  get time(): number {
    return this.#now() + this.#offsetMs;
  }

  set time(ms: number) {
    this.#setOffset(ms - this.#now());
  }

  setRunning(running: boolean): void {
    this.#interrupts.setRunning(running);
  }

  /** The time and the memory have a battery, so they outlast a reset. */
  reset(): void {
    this.#index = 0;
    this.#writeRegister(STATUS_B, this.#ram[STATUS_B]! & ~(B_SET | ALL_FLAGS));
    this.#interrupts.acknowledge();
  }

  read(port: number): number {
    return port === RTC_PORT ? 0xff : this.#readRegister(this.#index);
  }

  write(port: number, value: number, size: number): void {
    if (port !== RTC_PORT) return this.#writeRegister(this.#index, value & 0xff);
    // Bit 7 of the index masks NMIs; it is not part of the address.
    this.#index = value & 0x7f;
    if (size > 1) this.#writeRegister(this.#index, (value >>> 8) & 0xff);
  }

  save(): Uint8Array {
    const { flags, checkedAt } = this.#interrupts;
    return encodeState(RtcStateSchema, { index: this.#index, ram: this.#ram, offsetMs: this.#offsetMs, flags, checkedAt });
  }

  restore(state: Uint8Array): void {
    const { index, ram, offsetMs, flags, checkedAt } = decodeState(RtcStateSchema, state);
    checkState(ram.length === this.#ram.length && index < ram.length, "the RTC's registers");
    checkState(Math.abs(offsetMs) < MAX_SAVED_OFFSET_MS, "the RTC's time");
    checkState((flags & ~ALL_FLAGS) === 0 && Math.abs(checkedAt ?? 0) < MAX_SAVED_OFFSET_MS, "the RTC's interrupts");
    this.#index = index;
    this.#ram.set(ram);
    this.#offsetMs = offsetMs;
    this.#interrupts.flags = flags;
    this.#interrupts.checkedAt = checkedAt ?? this.time;
  }

  inspect() {
    return {
      time: new Date(this.#second() * 1000).toISOString(),
      offsetMs: Mutable.integer(
        -MAX_OFFSET_MS,
        MAX_OFFSET_MS,
        () => this.#offsetMs,
        (ms) => this.#setOffset(ms),
      ),
      index: hex(this.#index, 2),
      statusA: hex(this.#ram[STATUS_A]!, 2),
      statusB: hex(this.#ram[STATUS_B]!, 2),
      flags: hex(this.#interrupts.flags, 2),
    } satisfies InspectNode;
  }

  #readRegister(index: number): number {
    if (index === STATUS_D) return D_BATTERY_GOOD;
    if (index === STATUS_C) return this.#interrupts.acknowledge();
    // Programs find the start of a second by waiting for this bit to rise and fall. It is set for the millisecond before.
    if (index === STATUS_A && this.#interruptSettings().updating && this.time - this.#second() * 1000 >= 999) {
      return this.#ram[index]! | A_UPDATE_IN_PROGRESS;
    }
    if (!this.#has(B_SET)) this.#showTime();
    return this.#ram[index]!;
  }

  #writeRegister(index: number, value: number): void {
    this.#interrupts.update();
    const wasHeld = this.#has(B_SET);
    if (!wasHeld) this.#showTime();
    this.#ram[index] = index === STATUS_A ? value & ~A_UPDATE_IN_PROGRESS : value;
    if (!this.#has(B_SET) && (wasHeld || TIME_REGISTERS.includes(index))) this.#takeTime();
    this.#interrupts.update();
  }

  /** The time that the clock jumps over causes no interrupt. */
  #setOffset(ms: number): void {
    this.#interrupts.checkedAt += ms - this.#offsetMs;
    this.#offsetMs = ms;
    this.#interrupts.update();
  }

  #interruptSettings(): InterruptSettings {
    const statusA = this.#ram[STATUS_A]!;
    const counting = (statusA & A_DIVIDER_RESET) !== A_DIVIDER_RESET;
    return {
      enabled: this.#ram[STATUS_B]! & ALL_FLAGS,
      rate: counting ? periodicRate(statusA) : 0,
      updating: counting && !this.#has(B_SET),
      isAlarm: (second) => this.#isAlarm(new Date(second * 1000)),
    };
  }

  /** Each alarm register follows the register that it is compared with. */
  #isAlarm(time: Date): boolean {
    const matches = (index: number, byte: number): boolean => this.#ram[index + 1] === byte || this.#ram[index + 1]! >= ALARM_ANY;
    return (
      matches(SECONDS, this.#encode(time.getUTCSeconds())) &&
      matches(MINUTES, this.#encode(time.getUTCMinutes())) &&
      matches(HOURS, this.#encodeHours(time.getUTCHours()))
    );
  }

  #has(statusBit: number): boolean {
    return (this.#ram[STATUS_B]! & statusBit) !== 0;
  }

  #second(): number {
    return Math.floor(this.time / 1000);
  }

  #encode(value: number): number {
    return this.#has(B_BINARY) ? value : Math.floor(value / 10) * 16 + (value % 10);
  }

  #encodeHours(hours: number): number {
    return this.#has(B_24_HOUR) ? this.#encode(hours) : this.#encode(hours % 12 || 12) | (hours >= 12 ? HOURS_PM : 0);
  }

  #decode(byte: number): number {
    return this.#has(B_BINARY) ? byte : (byte >> 4) * 10 + (byte & 15);
  }

  #showTime(): void {
    const time = new Date(this.#second() * 1000);
    const ram = this.#ram;
    ram[SECONDS] = this.#encode(time.getUTCSeconds());
    ram[MINUTES] = this.#encode(time.getUTCMinutes());
    ram[HOURS] = this.#encodeHours(time.getUTCHours());
    ram[WEEKDAY] = time.getUTCDay() + 1;
    ram[DAY] = this.#encode(time.getUTCDate());
    ram[MONTH] = this.#encode(time.getUTCMonth() + 1);
    ram[YEAR] = this.#encode(time.getUTCFullYear() % 100);
    ram[CENTURY] = this.#encode(Math.floor(time.getUTCFullYear() / 100));
  }

  /** A field that is out of range carries into the next, so any register values give a valid time. */
  #takeTime(): void {
    const field = (index: number): number => this.#decode(this.#ram[index]!);
    const rawHours = this.#ram[HOURS]!;
    const hours = this.#has(B_24_HOUR) ? field(HOURS) : (this.#decode(rawHours & ~HOURS_PM) % 12) + (rawHours & HOURS_PM ? 12 : 0);
    const year = field(CENTURY) * 100 + field(YEAR);
    const time = Date.UTC(year, field(MONTH) - 1, field(DAY), hours, field(MINUTES), field(SECONDS));
    this.time = time;
  }
}
