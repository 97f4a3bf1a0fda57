import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { RESET_PORT, RESET_VALUE, SLEEP_CONTROL_PORT, SLEEP_STATUS_PORT, SLEEP_TYPE_OFF } from "../../firmware/acpi/platform.ts";

const log = logger("power");

/** The PC's reset control register, which boot loaders and `reboot=pci` use without asking ACPI. */
const RESET_CONTROL_PORT = 0xcf9;
const RESET_CONTROL_RESET = 0x04;
const SLEEP_ENABLE = 0x20;

/** Each of these ports is one byte wide. */
export const POWER_PORTS = [SLEEP_CONTROL_PORT, SLEEP_STATUS_PORT, RESET_PORT, RESET_CONTROL_PORT] as const;

export type PowerRequest = "power-off" | "reset";

/** The sleep and reset registers of hardware-reduced ACPI. The only sleep state is S5, so the guest never wakes. */
export class Power {
  readonly #request: (request: PowerRequest) => void;
  readonly #requests = { "power-off": 0, reset: 0 };

  constructor(request: (request: PowerRequest) => void) {
    this.#request = request;
  }

  read(): number {
    return 0;
  }

  write(port: number, value: number, size: number): void {
    const byte = value & 0xff;
    if (port === SLEEP_CONTROL_PORT && byte & SLEEP_ENABLE) {
      const type = (byte >> 2) & 7;
      if (type === SLEEP_TYPE_OFF) this.#ask("power-off");
      else log.warn(`the guest asked for sleep type ${type}, which the machine does not have`);
    } else if (port === RESET_PORT && byte === RESET_VALUE) {
      this.#ask("reset");
    } else if (port === RESET_CONTROL_PORT && size === 1 && byte & RESET_CONTROL_RESET) {
      this.#ask("reset");
    }
  }

  inspect(): InspectNode {
    return { powerOffs: this.#requests["power-off"], resets: this.#requests.reset };
  }

  #ask(request: PowerRequest): void {
    this.#requests[request]++;
    this.#request(request);
  }
}
