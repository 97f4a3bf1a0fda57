// How a hypercall is declared: its wire types, and a handler that sees only decoded private copies.

import { GuestError } from "../../base/errors.ts";
import type { Field } from "../../base/wire.ts";
import type { HypercallBackend } from "./backend.ts";
import { HvStatus } from "./protocol.ts";

/** Ends a hypercall with a status. */
export class HypercallError extends GuestError {
  readonly status: number;

  constructor(status: keyof typeof HvStatus, message: string) {
    super(message);
    this.status = HvStatus[status];
  }
}

/** Handles one element of a rep call's list, and fills its place in the output. */
export type RepStep = (input: Uint8Array, output: Uint8Array) => void;

interface Shape {
  readonly headerSize: number;
  readonly takesVariableHeader: boolean;
}

export interface SimpleCall extends Shape {
  readonly kind: "simple";
  readonly outputSize: number;
  /** Fills `output`, and returns an `HvStatus`. */
  run(backend: HypercallBackend, header: Uint8Array, output: Uint8Array): number;
}

export interface RepCall extends Shape {
  readonly kind: "rep";
  readonly inputSize: number;
  readonly outputSize: number;
  begin(backend: HypercallBackend, header: Uint8Array): RepStep;
}

/** A rep call's whole lists. The handler starts at `done`, and counts it up, so that it is right if the handler throws. */
export interface Reps {
  readonly input: Uint8Array;
  readonly output: Uint8Array;
  readonly count: number;
  done: number;
}

/** A rep call whose handler takes all the elements at once. */
export interface BatchCall extends Shape {
  readonly kind: "batch";
  readonly inputSize: number;
  readonly outputSize: number;
  run(header: Uint8Array, reps: Reps): void;
}

export type Hypercall = SimpleCall | RepCall | BatchCall;

interface Declaration<Header> {
  readonly header: Field<Header, never>;
  readonly variableHeader?: boolean;
}

export function simpleCall<Header>(
  { header, variableHeader = false }: Declaration<Header>,
  handler: (backend: HypercallBackend, header: Header, variableHeader: Uint8Array) => number,
): SimpleCall {
  return {
    kind: "simple",
    headerSize: header.size,
    takesVariableHeader: variableHeader,
    outputSize: 0,
    run: (backend, bytes) => handler(backend, header.get(bytes, 0, true), bytes.subarray(header.size)),
  };
}

/** A call that has no input, and always gives this output. */
export function constantCall<Output>(output: Field<unknown, Output>, value: Output): SimpleCall {
  return {
    kind: "simple",
    headerSize: 0,
    takesVariableHeader: false,
    outputSize: output.size,
    run(_backend, _header, target) {
      output.set(target, 0, value, true);
      return HvStatus.success;
    },
  };
}

/** The handler checks the header once, and returns what to do for each element. */
export function repCall<Header, Input, Output = void>(
  declaration: Declaration<Header> & { readonly input: Field<Input, never>; readonly output?: Field<unknown, Output> },
  handler: (backend: HypercallBackend, header: Header, variableHeader: Uint8Array) => (element: Input) => Output,
): RepCall {
  const { header, variableHeader = false, input, output } = declaration;
  return {
    kind: "rep",
    headerSize: header.size,
    takesVariableHeader: variableHeader,
    inputSize: input.size,
    outputSize: output?.size ?? 0,
    begin(backend, bytes) {
      const step = handler(backend, header.get(bytes, 0, true), bytes.subarray(header.size));
      return (source, target) => {
        const result = step(input.get(source, 0, true));
        output?.set(target, 0, result, true);
      };
    },
  };
}
