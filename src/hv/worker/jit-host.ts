// Compiles and links the WebAssembly modules that the JIT generates.
import { COUNT_COMPILE_MICROSECONDS } from "../../abi/vp.ts";
import type { JitNews } from "../vp-protocol.ts";

/** The imports that asm/code/jit/host.ts declares. */
export interface JitImports {
  installHub(bytes: number, length: number, enterIndex: number): void;
  installRegions(bytes: number, length: number, firstSlot: number, count: number): boolean;
  releaseRegions(): void;
}

/** What the JIT's host needs of the processor's exports. */
interface JitClient {
  readonly table: WebAssembly.Table;
  arenaAddress(): number;
}

/** What an engine's WebAssembly compiler needs for the JIT to run well. */
export interface CompilerCare {
  /** Called before the processor is compiled, with the number of processors that its partition has. */
  tune?: (processors: number) => void;
  /** Called when the JIT has let go of its modules. */
  codeDropped?: () => void;
}

/** Compiles the modules that the JIT generates. `processor` gives the processor's exports, once it has been instantiated. */
export function createJitHost(memory: WebAssembly.Memory, processor: () => JitClient, onNews?: (news: JitNews) => void): JitImports {
  const numbered = (): WebAssembly.Exports => ({});
  const imports = { env: { memory }, cpu: numbered(), hub: numbered(), region: numbered() };
  let regions: WebAssembly.Table;

  function instantiate(bytes: number, length: number, onModule?: typeof onNews): WebAssembly.Exports {
    const start = performance.now();
    const module = new WebAssembly.Module(new Uint8Array(memory.buffer, bytes >>> 0, length).slice());
    onModule?.(module);
    const { exports } = new WebAssembly.Instance(module, imports as WebAssembly.Imports);
    const compileTime = new BigUint64Array(memory.buffer, processor().arenaAddress() + COUNT_COMPILE_MICROSECONDS, 1);
    compileTime[0]! += BigInt(Math.round((performance.now() - start) * 1000));
    return exports;
  }

  return {
    installHub(bytes, length, enterIndex) {
      const { table } = processor();
      for (let index = 1; index < table.length; index++) imports.cpu[index] = table.get(index) as WebAssembly.ExportValue;
      imports.hub = instantiate(bytes, length);
      regions = imports.hub.table as WebAssembly.Table;
      table.set(enterIndex, imports.hub[0]);
    },
    installRegions(bytes, length, firstSlot, count) {
      try {
        const exports = instantiate(bytes, length, onNews);
        for (let index = 0; index < count; index++) regions.set(firstSlot + index, (imports.region[firstSlot + index] = exports[index]!));
        return true;
      } catch (error) {
        // The engine is out of room for code, which the interpreter can do without. Invalid code is our fault.
        if (error instanceof RangeError) return false;
        throw error;
      }
    },
    releaseRegions() {
      for (const slot of Object.keys(imports.region)) regions.set(Number(slot), null);
      imports.region = {};
      onNews?.("dropped");
    },
  };
}
