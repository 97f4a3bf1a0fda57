// Makes the engine compile the JIT's modules on this thread, while the processor's thread goes on running the guest.
//
// V8 compiles a function at its first call, on the thread that calls it, and all instances of a module share that code. So calling each
// region here first takes the work off the processor's thread.
import type { JitNews } from "./vp-protocol.ts";
import type { CompilerCare } from "./worker/jit-host.ts";

/** This thread's other work waits for about this long at most. */
const SLICE_MS = 1;
/** A region first checks that its base is a page that may run, and leaves through an import if not. No page has this address. */
const NO_PAGE = 1n;

type Region = (label: number, base: bigint, depth: number) => bigint;

/** Stands in for every function that a module imports. WebAssembly reads `false` as a zero of any width. */
const STUBS = new Proxy({}, { get: () => () => false });

export class Precompiler {
  /** The processor sends its `JitNews` here. */
  readonly port: MessagePort;
  readonly #ownPorts: MessagePort[];
  readonly #waiting: Region[] = [];

  constructor(memory: WebAssembly.Memory, { codeDropped }: CompilerCare) {
    const news = new MessageChannel();
    const slices = new MessageChannel();
    this.port = news.port2;
    this.#ownPorts = [news.port1, slices.port1];
    // A timer would wait too long between slices. The two ports take turns, because Node serves one port until it has no messages left.
    for (const port of [slices.port1, slices.port2]) port.onmessage = () => this.#runSlice(port);
    news.port1.onmessage = ({ data }: MessageEvent<JitNews>) => {
      if (data === "dropped") return codeDropped?.();
      if (this.#waiting.length === 0) slices.port1.postMessage(null);
      const { exports } = new WebAssembly.Instance(data, { env: { memory }, cpu: STUBS, hub: STUBS, region: STUBS });
      this.#waiting.push(...(Object.values(exports) as Region[]));
    };
  }

  close(): void {
    for (const port of this.#ownPorts) port.close();
  }

  #runSlice(port: MessagePort): void {
    const end = performance.now() + SLICE_MS;
    while (this.#waiting.length > 0 && performance.now() < end) this.#waiting.shift()!(0, NO_PAGE, 0);
    if (this.#waiting.length > 0) port.postMessage(null);
  }
}
