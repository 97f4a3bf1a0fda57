import { checkState } from "../../base/saved-state.ts";
import { type Command, CommandError, MAX_IO_QUEUES, NAMESPACE_NOTICES, Temperature } from "./protocol.ts";

export const Feature = {
  ARBITRATION: 0x01,
  POWER_MANAGEMENT: 0x02,
  TEMPERATURE_THRESHOLD: 0x04,
  ERROR_RECOVERY: 0x05,
  WRITE_CACHE: 0x06,
  NUMBER_OF_QUEUES: 0x07,
  INTERRUPT_COALESCING: 0x08,
  INTERRUPT_VECTOR: 0x09,
  WRITE_ATOMICITY: 0x0a,
  EVENT_CONFIGURATION: 0x0b,
} as const;

const Select = { CURRENT: 0, CAPABILITIES: 3 } as const;
const SAVE = 0x8000_0000;
const CHANGEABLE = 0x4;
const UNDER_TEMPERATURE = 0x10_0000;
const ALL_QUEUES = (MAX_IO_QUEUES - 1) * 0x1_0001;

/** One value of a feature. A feature with a selector, such as an interrupt's number, has several. */
interface Setting {
  readonly initial: number;
  /** The bits that the driver may change. */
  readonly mask: number;
}

/** The bits of a command's value that select one of the feature's settings. */
const SELECTORS: Readonly<Record<number, number>> = { [Feature.TEMPERATURE_THRESHOLD]: 0x3f_0000, [Feature.INTERRUPT_VECTOR]: 0xffff };

function keyOf(feature: number, value = 0): number {
  return (value & (SELECTORS[feature] ?? 0)) * 0x100 + feature;
}

const SETTINGS = new Map<number, Setting>([
  [Feature.ARBITRATION, { initial: 0x7, mask: 0xffff_ff07 }],
  [Feature.POWER_MANAGEMENT, { initial: 0, mask: 0xe0 }],
  [Feature.TEMPERATURE_THRESHOLD, { initial: Temperature.WARNING, mask: 0xffff }],
  [keyOf(Feature.TEMPERATURE_THRESHOLD, UNDER_TEMPERATURE), { initial: 0, mask: 0xffff }],
  [Feature.ERROR_RECOVERY, { initial: 0, mask: 0xffff }],
  [Feature.WRITE_CACHE, { initial: 1, mask: 1 }],
  [Feature.NUMBER_OF_QUEUES, { initial: ALL_QUEUES, mask: 0 }],
  [Feature.INTERRUPT_COALESCING, { initial: 0, mask: 0xffff }],
  ...Array.from(
    { length: MAX_IO_QUEUES + 1 },
    (_, index) => [keyOf(Feature.INTERRUPT_VECTOR, index), { initial: index, mask: 0x1_0000 }] as const,
  ),
  [Feature.WRITE_ATOMICITY, { initial: 0, mask: 1 }],
  [Feature.EVENT_CONFIGURATION, { initial: 0, mask: 0xff | NAMESPACE_NOTICES }],
]);

function settingOf({ cdw10, cdw11 }: Command): Setting & { key: number } {
  const key = keyOf(cdw10 & 0xff, cdw11);
  const setting = SETTINGS.get(key);
  if (!setting) throw new CommandError("INVALID_FIELD");
  return { key, ...setting };
}

/** The features that every controller must have, and the write cache. Only that and the events change what this one does. */
export class Features {
  readonly #values = new Map<number, number>();

  get writeCache(): boolean {
    return this.#values.get(Feature.WRITE_CACHE) !== 0;
  }

  get namespaceNotices(): boolean {
    return ((this.#values.get(Feature.EVENT_CONFIGURATION) ?? 0) & NAMESPACE_NOTICES) !== 0;
  }

  get(command: Command): number {
    const { key, initial } = settingOf(command);
    const select = (command.cdw10 >> 8) & 7;
    if (select > Select.CAPABILITIES) throw new CommandError("INVALID_FIELD");
    if (select === Select.CAPABILITIES) return CHANGEABLE;
    return select === Select.CURRENT ? (this.#values.get(key) ?? initial) : initial;
  }

  /** Returns the command's result. However many queues the driver asks for, it is offered all. */
  set(command: Command): number {
    const { key, initial, mask } = settingOf(command);
    const { cdw10, cdw11 } = command;
    if (cdw10 & SAVE) throw new CommandError("FEATURE_NOT_SAVEABLE");
    if (key === Feature.POWER_MANAGEMENT && cdw11 & 0x1f) throw new CommandError("INVALID_FIELD");
    if (key === Feature.NUMBER_OF_QUEUES) {
      if ((cdw11 & 0xffff) === 0xffff || cdw11 >>> 16 === 0xffff) throw new CommandError("INVALID_FIELD");
      return ALL_QUEUES;
    }
    this.#values.set(key, ((initial & ~mask) | (cdw11 & mask)) >>> 0);
    return 0;
  }

  save(): Record<number, number> {
    return Object.fromEntries(this.#values);
  }

  restore(values: Record<number, number>): void {
    for (const [key, value] of Object.entries(values)) {
      checkState(SETTINGS.has(Number(key)), "an NVMe feature");
      this.#values.set(Number(key), value);
    }
  }
}
