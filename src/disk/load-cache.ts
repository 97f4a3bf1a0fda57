/** Keeps the loads that were asked for most recently. One that fails is forgotten, and so is tried again. */
export class LoadCache<Value> {
  readonly #loads = new Map<number, Promise<Value>>();
  readonly #capacity: number;

  constructor(capacity: number) {
    this.#capacity = Math.max(capacity, 1);
  }

  has(key: number): boolean {
    return this.#loads.has(key);
  }

  delete(key: number): void {
    this.#loads.delete(key);
  }

  get(key: number, load: () => Promise<Value>): Promise<Value> {
    let value = this.#loads.get(key);
    if (!value) {
      value = load();
      value.catch(() => this.#loads.get(key) === value && this.#loads.delete(key));
    }
    this.#loads.delete(key);
    this.#loads.set(key, value);
    if (this.#loads.size > this.#capacity) this.#loads.delete(this.#loads.keys().next().value!);
    return value;
  }
}
