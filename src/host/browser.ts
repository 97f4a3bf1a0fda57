import { openHttpSource } from "../disk/http/http-source.ts";
import { guestLocation } from "./browser-guests.ts";
import { watchLife } from "./browser-liveness.ts";
import type { Host, WorkerKind } from "./host.ts";

/** Whether the engine accepts a module whose one function, which takes and returns nothing, has this code. */
function acceptsCode(...code: number[]): boolean {
  const header = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
  const declarations = [1, 4, 1, 0x60, 0, 0, 3, 2, 1, 0];
  const body = [0, ...code, 0x0b];
  return WebAssembly.validate(Uint8Array.of(...header, ...declarations, 10, body.length + 2, 1, body.length, ...body));
}

const SPLAT_AND_DROP = [0x41, 0, 0xfd, 0x0f, 0x1a];
const RETURN_CALL = [0x12, 0];

function missingFeatures(): string[] {
  if (typeof WebAssembly !== "object") return ["WebAssembly is missing or switched off."];
  const missing: string[] = [];
  if (!isSecureContext) {
    missing.push("Shared memory needs a secure page. Open this one over https, or from localhost.");
  } else if (!crossOriginIsolated) {
    missing.push(
      "Shared memory needs a cross-origin isolated page. Its server must send the headers " +
        "Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp.",
    );
  }
  const features = {
    "Web Workers": typeof Worker === "function",
    "Atomics.waitAsync": typeof Atomics === "object" && typeof Atomics.waitAsync === "function",
    "WebAssembly SIMD": acceptsCode(...SPLAT_AND_DROP),
    "WebAssembly tail calls": acceptsCode(...RETURN_CALL),
  };
  for (const [name, present] of Object.entries(features)) {
    if (!present) missing.push(`This browser lacks ${name}. A current version of Chrome or Edge has it.`);
  }
  return missing;
}

// Bundlers find workers and assets only where `new URL` is spelled out like this.
function createWorker(kind: WorkerKind): Worker {
  if (kind === "paravisor")
    return new Worker(new URL("../paravisor/paravisor-worker.ts", import.meta.url), { type: "module", name: "tabvisor paravisor" });
  if (kind === "pager") return new Worker(new URL("../state/pager-worker.ts", import.meta.url), { type: "module", name: "tabvisor pager" });
  if (kind === "unpacker")
    return new Worker(new URL("../loader/unpacker-worker.ts", import.meta.url), { type: "module", name: "tabvisor unpacker" });
  return kind === "vmm"
    ? new Worker(new URL("../vmm/vmm-worker.ts", import.meta.url), { type: "module", name: "tabvisor vmm" })
    : new Worker(new URL("../hv/vp-worker.ts", import.meta.url), { type: "module", name: "tabvisor vp" });
}

export const host: Host = {
  missingFeatures,

  startWorker(kind, port, onDeath, module) {
    const worker = module === undefined ? createWorker(kind) : new Worker(module, { type: "module", name: `tabvisor ${kind}` });
    let alive = true;
    const died = (cause: string): void => {
      if (alive) onDeath(new Error(cause));
      alive = false;
    };
    worker.onerror = (event) => {
      event.preventDefault();
      died(event.message || "its script did not load");
    };
    watchLife(worker, () => died("it has ended"));
    worker.postMessage(port, [port]);
    return {
      async terminate() {
        alive = false;
        worker.terminate();
      },
    };
  },

  unref() {},

  openFile: (url) => openHttpSource(url),
  cpuLocation: () => new URL("../../build/cpu.wasm", import.meta.url).href,
  guestLocation,
};
