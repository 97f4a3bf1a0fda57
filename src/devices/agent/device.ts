import { transfer } from "comlink";
import type { InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { Aml } from "../../firmware/acpi/aml.ts";
import type { Device, DeviceContext } from "../device.ts";
import { serial } from "../serial/module.ts";
import { SerialPort, serialNode } from "../serial/serial-port.ts";
import type { Connection, Peer } from "../vsock/connection.ts";
import { vsock } from "../vsock/module.ts";
import { AgentLine, type Notice, type SavedLine, type Transport } from "./line.ts";
import type { AgentPart } from "./module.ts";
import { AGENT_PORT, SERIAL_WINDOW, SOCKET_WINDOW } from "./protocol.ts";
import { AgentStateSchema } from "./state_pb.ts";

/** Joins the line to the guest's agent, by hv_sock or by COM2. While the agent has a socket, COM2 is the guest's own. */
export class AgentPort implements Device {
  readonly line: AgentLine;
  readonly #port: SerialPort;
  readonly #overSerial: Transport = { write: (bytes) => this.#port.write(bytes), window: SERIAL_WINDOW };
  readonly #tell: (notices: Notice[]) => Promise<void> | undefined;
  #socket: Connection | undefined;
  /** During a restore, this waits for the bus to open the agent's socket. */
  #savedLine: SavedLine | undefined;

  constructor({ partition, owner, need, find }: DeviceContext<unknown, AgentPart>) {
    // The guest's further output waits until the client has heard these.
    this.#tell = (notices) => {
      const payloads = notices.flatMap((notice) => (notice.kind === "frame" ? [notice.payload.buffer] : []));
      return notices.length > 0 ? owner.hear(transfer(notices, payloads)) : undefined;
    };
    this.#port = new SerialPort(partition.uarts[1]!, (bytes) => (this.#socket ? undefined : this.#tell(this.line.receive(bytes))));
    this.line = new AgentLine(this.#overSerial);
    need(serial).onResize = ({ columns, rows }) => this.line.resize(columns, rows);
    need(serial).flushGuest = () => owner.flushConsole();
    find(vsock)?.listen(AGENT_PORT, { isService: true, accept: (socket) => this.#accept(socket) });
  }

  /** Fails the commands that wait for an agent, and any later one until an agent connects or the guest boots again. */
  giveUp(reason: string): void {
    void this.#tell([{ kind: "absent", reason }]);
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
    const overSocket = this.#socket !== undefined;
    return encodeState(AgentStateSchema, { unreadInput: this.#port.unreadInput, line: this.line.save(), overSocket });
  }

  restore(state: Uint8Array): void {
    const { unreadInput, line, overSocket } = decodeState(AgentStateSchema, state);
    void this.#port.write(unreadInput);
    if (overSocket) this.#savedLine = line;
    else if (line) void this.#tell(this.line.restore(line));
  }

  proceed(): void {
    this.#savedLine = undefined;
  }

  copied(): void {
    this.line.reseed();
  }

  inspect(): InspectNode {
    return { ...this.#port.inspect(), agent: { ...this.line.inspect(), transport: this.#socket ? "vsock" : "serial" } };
  }

  /** An agent that has started again replaces the one before it. */
  #accept(socket: Connection): Peer {
    this.#socket?.drop();
    this.#socket = socket;
    void this.#tell(this.line.moveTo({ write: (bytes) => socket.write(bytes), window: SOCKET_WINDOW }));
    if (this.#savedLine) void this.#tell(this.line.restore(this.#savedLine));
    this.#savedLine = undefined;
    return {
      isCopied: true,
      receive: (bytes) => this.#tell(this.line.receive(bytes)),
      ended: () => socket.drop(),
      closed: () => {
        this.#socket = undefined;
        void this.#tell(this.line.moveTo(this.#overSerial));
      },
    };
  }
}

export function create(context: DeviceContext<unknown, AgentPart>): AgentPort {
  return new AgentPort(context);
}

export function acpi(): Aml[] {
  return [serialNode(1)];
}
