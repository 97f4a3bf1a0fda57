/** A growing set of integers, kept as sorted, disjoint ranges. */
export class RangeSet {
  /** Start, end, start, end and so on, strictly rising. Ends are exclusive. */
  readonly #edges: number[] = [];

  add(start: number, end: number): void {
    if (start >= end) return;
    // An even count of edges before a point means that the point is outside every range.
    const first = this.#edgesUpTo(start - 1);
    const last = this.#edgesUpTo(end);
    const edges: number[] = [];
    if (first % 2 === 0) edges.push(start);
    if (last % 2 === 0) edges.push(end);
    this.#edges.splice(first, last - first, ...edges);
  }

  has(value: number): boolean {
    return this.#edgesUpTo(value) % 2 === 1;
  }

  /** The first integer above `value` for which `has` gives the other answer, or Infinity. */
  nextEdge(value: number): number {
    return this.#edges[this.#edgesUpTo(value)] ?? Infinity;
  }

  covers(start: number, end: number): boolean {
    return this.has(start) && this.nextEdge(start) >= end;
  }

  *ranges(): Generator<[start: number, end: number]> {
    for (let index = 0; index < this.#edges.length; index += 2) yield [this.#edges[index]!, this.#edges[index + 1]!];
  }

  #edgesUpTo(value: number): number {
    let low = 0;
    let high = this.#edges.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#edges[middle]! <= value) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
