import { type Remote, transfer, wrap } from "comlink";
import { errorMessage } from "../../base/errors.ts";
import type { LogPage } from "../../paravisor/log-page.ts";
import { type Environment, type ParavisorService, PROTOCOL_VERSION } from "../../paravisor/protocol.ts";
import type { WorkerLauncher } from "./launcher.ts";

export type Launcher = Pick<Remote<WorkerLauncher>, "runParavisor" | "endParavisor">;

/** One worker of the paravisor's, as the VMM sees it. No call outlives it. */
export class WorkerLink {
  readonly id: number;
  readonly build: string | undefined;
  readonly log: LogPage;
  readonly bus: MessagePort;
  /** Resolves when the worker has said that it can work with this VMM. */
  readonly started: Promise<void>;
  /** Once the worker takes no more calls, this is the reason. */
  failure: Error | undefined;
  onFailure = (): void => undefined;
  readonly #launcher: Launcher;
  readonly #port: MessagePort;
  readonly #service: ParavisorService;
  readonly #pending = new Set<(reason: Error) => void>();

  constructor(launcher: Launcher, build: string | undefined, log: LogPage, environment: Omit<Environment, "log" | "bus">) {
    const [control, bus] = [new MessageChannel(), new MessageChannel()];
    this.id = environment.id;
    this.build = build;
    this.log = log;
    this.bus = bus.port1;
    this.#launcher = launcher;
    this.#port = control.port1;
    this.#service = wrap<ParavisorService>(control.port1);
    void launcher
      .runParavisor(this.id, transfer(control.port2, [control.port2]), build)
      .catch(errorMessage)
      .then((cause) => cause !== undefined && this.fail(new Error(`its worker died: ${cause}`)));
    const whole = transfer({ ...environment, log: log.buffer, bus: bus.port2 }, [bus.port2]);
    this.started = this.call((service) => service.start(whole)).then((version) => {
      if (version !== PROTOCOL_VERSION)
        throw new Error(`it speaks version ${version} of the paravisor's protocol, not ${PROTOCOL_VERSION}`);
    });
    // Avoid an unhandled rejection, since the promise may be awaited much later.
    this.started.catch(() => undefined);
  }

  call<T>(action: (service: ParavisorService) => Promise<T>): Promise<T> {
    if (this.failure) return Promise.reject(this.failure);
    return new Promise((resolve, reject) => {
      this.#pending.add(reject);
      void action(this.#service)
        .then(resolve, reject)
        .finally(() => this.#pending.delete(reject));
    });
  }

  /** If this work fails, so does the worker. */
  vital<T>(work: Promise<T>): Promise<T> {
    work.catch((error: unknown) => this.fail(new Error(errorMessage(error))));
    return work;
  }

  /** Gives the worker up. Calls that are under way, and all later ones, reject with `reason`. */
  fail(reason: Error): void {
    if (this.failure) return;
    this.failure = reason;
    for (const reject of this.#pending) reject(reason);
    this.#pending.clear();
    this.onFailure();
  }

  async end(): Promise<void> {
    this.onFailure = () => undefined;
    this.fail(new Error("its worker has been ended"));
    this.bus.close();
    await this.#launcher.endParavisor(this.id);
    this.#port.close();
  }
}
