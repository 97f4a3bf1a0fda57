import { expose, releaseProxy, type Remote, transfer, wrap } from "comlink";
import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { MovedOnError } from "../base/saved-state.ts";
import { LONGEST_TIMER_MS } from "../base/timers.ts";
import type { WorkerHandle, WorkerKind } from "../host/host.ts";
import { type Halt, HaltError } from "../base/halt.ts";
import type { Unpacker } from "../loader/unpacker-worker.ts";
import type { FileRules } from "../vmm/file-rules.ts";
import type { MachineFacts, RestoreRequest, RestoreSource, StartRequest, VmmEvents } from "../vmm/protocol.ts";
import type { Vmm } from "../vmm/vmm.ts";
import type { VmmFactory } from "../vmm/vmm-worker.ts";

const STUCK_MS = 15_000;

/** An error loses its class when it crosses threads, so this restores the class from the error's name. */
function revive(error: unknown): unknown {
  if (!(error instanceof Error)) return error;
  if (error.name === "MovedOnError") return new MovedOnError(error.message);
  return error.name === "ConfigError" ? new ConfigError(error.message) : error;
}

/**
 * Serves `events` on the port, and returns a function that stops that. Without it the machine would leak: comlink holds a wrapped port
 * while its proxy lives, and the port's listener leads back to the proxy.
 */
function listen(events: VmmEvents, port: MessagePort): () => void {
  let stop!: () => void;
  expose(events, {
    postMessage: port.postMessage.bind(port),
    removeEventListener: port.removeEventListener.bind(port),
    addEventListener(type, listener) {
      port.addEventListener(type, listener);
      stop = () => port.removeEventListener(type, listener);
    },
  });
  return stop;
}

/** A machine's workers, as their owner sees them. No call outlives them. */
export class Workers {
  readonly #handles = new Set<WorkerHandle>();
  /** This one channel carries the VMM's replies and its events. With two, a reply could overtake an event that came before it. */
  readonly #control = new MessageChannel();
  readonly #processor = new MessageChannel();
  readonly #vmm = wrap<VmmFactory>(this.#control.port1);
  readonly #pending = new Set<(reason: Error) => void>();
  readonly #stopListening: () => void;
  readonly #onDeath: (halt: Halt) => void;
  #unpacked: Promise<Uint8Array | undefined> | undefined;
  #closing: Error | undefined;
  #ended: Error | undefined;
  #created = false;
  #active = true;
  #keepAlive: ReturnType<typeof setInterval> | undefined;

  constructor(events: Omit<VmmEvents, "startProcessors" | "unpackedKernel">, onDeath: (halt: Halt) => void) {
    this.#onDeath = onDeath;
    this.#stopListening = listen(
      { ...events, startProcessors: async (count) => this.#startProcessors(count), unpackedKernel: () => this.#takeUnpacked() },
      this.#control.port1,
    );
    host.unref(this.#control.port1);
    this.start("vmm", this.#control.port2);
    this.start("vp", this.#processor.port2);
    this.#holdProcess();
  }

  /** Starts a worker, which ends with the machine at the latest. If it dies, the machine ends, unless the caller gives `onDeath`. */
  start(kind: WorkerKind, port: MessagePort, onDeath = (cause: Error) => this.#died(kind, cause), module?: string): WorkerHandle {
    if (this.#ended) throw this.#ended;
    const handle = host.startWorker(kind, port, onDeath, module);
    this.#handles.add(handle);
    return { terminate: () => handle.terminate().finally(() => this.#handles.delete(handle)) };
  }

  /** Builds the machine in the VMM worker. The boot files move there. */
  create(request: StartRequest, rules: FileRules): Promise<MachineFacts> {
    const processor = this.#processor.port1;
    const files = "guest" in request.boot ? request.boot.installed?.files : request.boot;
    const own = "guest" in request.boot ? request.boot.own : undefined;
    const buffers = [request.cpuWasm, files?.kernel, files?.initrd, own?.kernel.bytes, own?.modules?.bytes].flatMap((bytes) =>
      bytes ? [bytes.buffer] : [],
    );
    this.#unpacked = request.likelyKernel && this.#unpack(request.likelyKernel);
    this.#created = true;
    return this.#track(() => this.#vmm.create(transfer(request, buffers), rules, transfer(processor, [processor])));
  }

  /** Builds a saved machine in the VMM worker. The other workers start while `request` is being loaded. */
  async restore(source: RestoreSource, request: Promise<RestoreRequest>, rules: FileRules): Promise<MachineFacts> {
    const pager = new MessageChannel();
    if ("file" in source) {
      this.start("pager", pager.port2);
      pager.port1.postMessage(source);
    }
    const ports = { processor: this.#processor.port1, pager: pager.port1 };
    const loaded = await request;
    this.#created = true;
    const moved = "port" in source ? transfer(source, [source.port]) : source;
    return this.#track(() =>
      this.#vmm.restore(moved, transfer(loaded, [loaded.cpuWasm.buffer]), rules, transfer(ports, Object.values(ports))),
    );
  }

  /** Resolves after a round trip to the VMM worker. */
  ping(): Promise<void> {
    return this.#track(() => this.#vmm.ping());
  }

  call<T>(action: (vmm: Remote<Vmm>) => T): Promise<Awaited<T>> {
    return this.#track(() =>
      Promise.resolve(action(this.#vmm.vmm as unknown as Remote<Vmm>)).catch((error: unknown) => Promise.reject(this.#closing ?? error)),
    );
  }

  /** Whether the machine keeps Node from exiting. A call that is under way always does. */
  setActive(active: boolean): void {
    this.#active = active;
    this.#holdProcess();
  }

  /** Has the VMM flush and close its files, if it has built a machine. Any call that this cuts short rejects with `reason`. */
  async close(reason: Error): Promise<void> {
    this.#closing = reason;
    if (!this.#created || this.#ended) return;
    // A flush may take any time, so there is no time limit. A worker that is flushing still answers pings, and a stuck one does not.
    let answered = true;
    const watchdog = setInterval(() => {
      if (!answered) this.#endCalls(new Error("the vmm worker does not answer, so the disks have not been flushed"));
      answered = false;
      void this.#vmm.ping().then(() => (answered = true));
    }, STUCK_MS);
    await this.#track(() => this.#vmm.close()).finally(() => clearInterval(watchdog));
  }

  /** Calls that are under way, and all later ones, reject with `reason`. */
  async terminate(reason: Error): Promise<void> {
    this.#endCalls(reason);
    await Promise.all(Array.from(this.#handles, (handle) => handle.terminate()));
    for (const channel of [this.#control, this.#processor]) channel.port1.close();
    this.#stopListening();
    this.setActive(false);
  }

  #startProcessors(count: number): MessagePort[] {
    const channels = Array.from({ length: count }, () => new MessageChannel());
    for (const { port2 } of channels) this.start("vp", port2);
    const ports = channels.map(({ port1 }) => port1);
    return transfer(ports, ports);
  }

  /** A failure gives nothing. The VMM then unpacks the kernel itself, and reports what is wrong with it. */
  async #unpack(kernel: Uint8Array): Promise<Uint8Array | undefined> {
    const { port1, port2 } = new MessageChannel();
    // comlink closes the port of a proxy that has been collected, even during a call. So the proxy is used again at the end.
    const unpacker = wrap<Unpacker>(port1);
    let worker: WorkerHandle | undefined;
    const unpacked = await this.#track(
      () =>
        new Promise<Uint8Array | undefined>((resolve, reject) => {
          worker = this.start("unpacker", port2, reject);
          unpacker(kernel).then(resolve, reject);
        }),
    ).catch(() => undefined);
    unpacker[releaseProxy]();
    port1.close();
    void worker?.terminate();
    return unpacked;
  }

  async #takeUnpacked(): Promise<Uint8Array | undefined> {
    const bytes = await this.#unpacked;
    this.#unpacked = undefined;
    return bytes && transfer(bytes, [bytes.buffer as ArrayBuffer]);
  }

  #died(kind: WorkerKind, cause: Error): void {
    const halt: Halt = { reason: "failure", message: `the ${kind} worker failed: ${errorMessage(cause)}` };
    if (kind === "vmm") this.#endCalls(new HaltError(halt));
    this.#onDeath(halt);
  }

  #endCalls(reason: Error): void {
    this.#ended ??= reason;
    for (const reject of this.#pending) reject(reason);
    this.#pending.clear();
  }

  #track<T>(call: () => Promise<T>): Promise<T> {
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      const answer = call();
      this.#pending.add(reject);
      this.#holdProcess();
      void answer
        .then(resolve, (error: unknown) => reject(revive(error)))
        .finally(() => {
          this.#pending.delete(reject);
          this.#holdProcess();
        });
    });
  }

  #holdProcess(): void {
    if (this.#active || this.#pending.size > 0) {
      this.#keepAlive ??= setInterval(() => undefined, LONGEST_TIMER_MS);
    } else {
      clearInterval(this.#keepAlive);
      this.#keepAlive = undefined;
    }
  }
}
