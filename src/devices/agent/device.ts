import type { InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { Aml } from "../../firmware/acpi/aml.ts";
import type { Device, DeviceContext } from "../device.ts";
import { serial } from "../serial/module.ts";
import { SerialPort, serialNode } from "../serial/serial-port.ts";
import { AgentLine, type Notice } from "./line.ts";
import type { AgentPart } from "./module.ts";
import { AgentStateSchema } from "./state_pb.ts";

/** COM2, with the line to a built guest's agent on it. */
export class AgentPort implements Device {
  readonly line: AgentLine;
  readonly #port: SerialPort;
  readonly #tell: (notices: Notice[]) => Promise<void> | undefined;

  constructor({ partition, owner, need }: DeviceContext<unknown, AgentPart>) {
    // The guest's further output waits until the client has heard these.
    this.#tell = (notices) => (notices.length > 0 ? owner.hear(notices) : undefined);
    this.#port = new SerialPort(partition.uarts[1]!, (bytes) => this.#tell(this.line.receive(bytes)));
    this.line = new AgentLine((bytes) => this.#port.write(bytes));
    need(serial).onResize = ({ columns, rows }) => this.line.resize(columns, rows);
  }

  reset(): void {
    this.line.reset();
    this.#port.reset();
  }

  /** A guest that has crashed reads no more input. */
  flush(): void {
    this.reset();
  }

  save(): Uint8Array {
    return encodeState(AgentStateSchema, { unreadInput: this.#port.unreadInput, line: this.line.save() });
  }

  restore(state: Uint8Array): void {
    const { unreadInput, line } = decodeState(AgentStateSchema, state);
    void this.#port.write(unreadInput);
    if (line) void this.#tell(this.line.restore(line));
  }

  copied(): void {
    this.line.reseed();
  }

  inspect(): InspectNode {
    return { ...this.#port.inspect(), agent: this.line };
  }
}

export function create(context: DeviceContext<unknown, AgentPart>): AgentPort {
  return new AgentPort(context);
}

export function acpi(): Aml[] {
  return [serialNode(1)];
}
