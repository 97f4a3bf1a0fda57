import { checkState } from "../../base/saved-state.ts";
import type { Namespace } from "./namespace.ts";
import { MAX_NAMESPACE_ID } from "./protocol.ts";
import type { ControllerState } from "./state_pb.ts";

type Saved = Pick<ControllerState, "namespaceIds" | "lastId">;

/**
 * A controller's namespaces, and their IDs. Until a driver has enabled the controller, they are numbered in the order of their LUNs. From
 * then on each gets a new ID, so that what a guest still has for a removed disk cannot land on the one that follows it.
 */
export class Namespaces {
  /** By the machine's LUNs. */
  readonly byLun = new Map<number, Namespace>();
  #byId = new Map<number, Namespace>();
  /** 0 until the IDs have been fixed. */
  #lastId = 0;

  get all(): Namespace[] {
    return [...this.#byId.values()].sort((a, b) => a.id - b.id);
  }

  get(id: number): Namespace | undefined {
    return this.#byId.get(id);
  }

  add(lun: number, namespace: Namespace): void {
    this.byLun.set(lun, namespace);
    if (this.#lastId > 0) {
      do this.#lastId = (this.#lastId % MAX_NAMESPACE_ID) + 1;
      while (this.#byId.has(this.#lastId));
      namespace.id = this.#lastId;
    }
    this.#index();
  }

  delete(lun: number): void {
    this.byLun.delete(lun);
    this.#index();
  }

  fixIds(): void {
    this.#lastId ||= this.byLun.size;
  }

  save(): Saved {
    return { namespaceIds: Object.fromEntries(Array.from(this.byLun, ([lun, { id }]) => [lun, id])), lastId: this.#lastId };
  }

  restore({ namespaceIds, lastId }: Saved): void {
    const ids = Array.from(this.byLun.keys(), (lun) => namespaceIds[lun] ?? 0);
    const valid = new Set(ids).size === ids.length && ids.every((id) => id >= 1 && id <= MAX_NAMESPACE_ID) && lastId <= MAX_NAMESPACE_ID;
    checkState(valid, "the IDs of the NVMe namespaces");
    for (const [lun, namespace] of this.byLun) namespace.id = namespaceIds[lun]!;
    this.#lastId = lastId;
    this.#index();
  }

  #index(): void {
    const inOrder = [...this.byLun].sort(([a], [b]) => a - b).map(([, namespace]) => namespace);
    if (this.#lastId === 0) inOrder.forEach((namespace, index) => (namespace.id = index + 1));
    this.#byId = new Map(inOrder.map((namespace) => [namespace.id, namespace]));
  }
}
