// The owner's side of the inspect tree. It holds a few nodes, and the VMM worker holds all the others.
import * as z from "zod";
import { ConfigError } from "../base/errors.ts";
import { Elsewhere, type InspectNode, type Json, queryAcross, type QueryOptions, type Scalar, updateAcross } from "../base/inspect.ts";
import { check } from "../base/check.ts";
import type { Workers } from "./workers.ts";

const MAX_TIMEOUT_MS = 600_000;

const Options = z.strictObject(
  {
    depth: z
      .custom<number>((depth) => depth === Infinity || (Number.isInteger(depth) && Number(depth) >= 0), "must be a whole number, from 0")
      .optional(),
    timeout: z.number("must be a number").positive("must be more than 0").max(MAX_TIMEOUT_MS, "is too long").optional(),
    markMutable: z.boolean("must be true or false").optional(),
  },
  "must be an object",
);

export class Inspection {
  readonly #own: InspectNode;
  readonly #vmm: Elsewhere;

  constructor(own: InspectNode, workers: Workers) {
    this.#own = own;
    this.#vmm = new Elsewhere({
      query: (path, options) => workers.call((vmm) => vmm.query(path, options) as Promise<Json>),
      update: (path, value) => workers.call((vmm) => vmm.update(path, value)),
    });
  }

  async query(path: string, options: QueryOptions): Promise<Json> {
    const checked = check(Options, options);
    const holder = this.#holderOf(path);
    if (holder) return queryAcross(holder, path, checked);
    const [own, vmm] = await Promise.all([this.#own, this.#vmm].map((root) => queryAcross(root, "", checked)));
    if (typeof own !== "object" || typeof vmm !== "object" || !vmm) return own!;
    return { ...own, ...("unresolved" in vmm ? { vmm } : vmm) };
  }

  async update(path: string, value: Scalar): Promise<Scalar> {
    if (!["string", "number", "boolean"].includes(typeof value)) {
      throw new ConfigError("a field's new value must be a string, a number or a boolean");
    }
    return updateAcross(this.#holderOf(path) ?? this.#own, path, value);
  }

  /** Returns the tree that holds `path`, or undefined for the root, which has nodes from both threads. */
  #holderOf(path: string): InspectNode | Elsewhere | undefined {
    if (typeof path !== "string") throw new ConfigError('a path must be a string, like "vmbus/channels"');
    const first = path.split("/").find(Boolean);
    if (first === undefined) return undefined;
    return Object.hasOwn(this.#own, first) ? this.#own : this.#vmm;
  }
}
