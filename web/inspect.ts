// Reads the inspect tree with types. The type of each answer follows from its path and its depth.
import type { Depth, JsonOf, ValueAt } from "../src/base/inspect-types.ts";
import type { Machine } from "../src/index.ts";
import type { InspectTree } from "../src/vmm/inspect-tree.ts";
import { usePolled } from "./hooks.ts";

/** The JSON at `Path`. With `Levels`, the nodes below that depth are "…". */
export type Inspected<Path extends string, Levels extends Depth = undefined> = JsonOf<ValueAt<InspectTree, Path>, Levels>;

/** Makes the compiler refuse a path that the tree does not have. */
type Known<Path extends string> = [ValueAt<InspectTree, Path>] extends [never] ? "a path in the inspect tree" : Path;

/** Reads one node. It rejects if this machine lacks the node, or if the worker that holds the node has not answered. */
export async function inspect<Path extends string, Levels extends Depth = undefined>(
  vm: Machine,
  path: Known<Path>,
  { depth }: { depth?: Levels } = {},
): Promise<Inspected<Path, Levels>> {
  const node = await vm.inspect(path, { depth });
  if (typeof node === "object" && node !== null && "unresolved" in node) throw new Error(String(node.unresolved));
  return node as Inspected<Path, Levels>;
}

/** Keeps a component up to date with one node. The result is undefined until the first answer has come. */
export function useInspect<Path extends string, Levels extends Depth = undefined>(
  vm: Machine,
  path: Known<Path>,
  { interval, depth }: { interval?: number; depth?: Levels } = {},
): Inspected<Path, Levels> | undefined {
  return usePolled(() => inspect<Path, Levels>(vm, path, { depth }), [vm, path, depth], interval);
}
