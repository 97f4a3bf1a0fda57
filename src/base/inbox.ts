interface Parcel {
  readonly bytes: Uint8Array;
  readonly taken: () => void;
}

/**
 * Makes a readable stream of the bytes that are pushed to it. A web stream's own queue is discarded by an error, but here the reader gets
 * all that arrived before the error.
 */
export class Inbox {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #parcels: Parcel[] = [];
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  #isWanted = false;
  #ending: { error?: Error } | undefined;
  /** Whether the stream has been closed, has failed or has been cancelled. */
  #isOver = false;

  constructor(onCancel?: () => void) {
    this.stream = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => {
          this.#isWanted = true;
          this.#serve();
        },
        cancel: () => {
          this.#isOver = true;
          for (const { taken } of this.#parcels.splice(0)) taken();
          onCancel?.();
        },
      },
      { highWaterMark: 0 },
    );
  }

  /** Resolves when the reader has taken the bytes, or they have been dropped because it has cancelled. */
  push(bytes: Uint8Array): Promise<void> {
    if (this.#isOver || this.#ending) return Promise.resolve();
    return new Promise((taken) => {
      this.#parcels.push({ bytes, taken });
      this.#serve();
    });
  }

  /** Only the first call counts. */
  end(error?: Error): void {
    this.#ending ??= { error };
    this.#serve();
  }

  #serve(): void {
    const parcel = this.#isWanted ? this.#parcels.shift() : undefined;
    if (parcel) {
      this.#isWanted = false;
      parcel.taken();
      this.#controller.enqueue(parcel.bytes);
    }
    if (this.#isOver || !this.#ending || this.#parcels.length > 0) return;
    const { error } = this.#ending;
    // A reader that has given up on its read leaves that chunk in the stream's own queue, where an error would discard it.
    if (error && this.#controller.desiredSize! < 0) return;
    this.#isOver = true;
    if (error) this.#controller.error(error);
    else this.#controller.close();
  }
}
