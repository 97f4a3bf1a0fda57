// How a parent's hypercall is declared. Its handler sees only decoded private copies, and fails by throwing a `HypercallError`.
import type { Field } from "../../../base/wire.ts";
import type { BatchCall, Reps, SimpleCall } from "../../hypercalls/call.ts";
import { HvStatus } from "../../hypercalls/protocol.ts";
import type { Parent } from "../parent.ts";
import type { ParentCallCode } from "../protocol.ts";

/** Makes the call for one of the parent's processors. */
export type ParentCall = (parent: Parent) => SimpleCall | BatchCall;
export type ParentCalls = { readonly [Name in keyof typeof ParentCallCode]?: ParentCall };

export function call<Header, Output = void>(
  { header, output, variableHeader = false }: { header: Field<Header, never>; output?: Field<unknown, Output>; variableHeader?: boolean },
  handler: (parent: Parent, header: Header, variableHeader: Uint8Array) => NoInfer<Output>,
): ParentCall {
  return (parent) => ({
    kind: "simple",
    headerSize: header.size,
    takesVariableHeader: variableHeader,
    outputSize: output?.size ?? 0,
    run(_backend, bytes, target) {
      const result = handler(parent, header.get(bytes, 0, true), bytes.subarray(header.size));
      output?.set(target, 0, result, true);
      return HvStatus.success;
    },
  });
}

/** A rep call. The sizes are those of one element of its lists. */
export function listCall<Header>(
  { header, inputSize = 0, outputSize = 0 }: { header: Field<Header, never>; inputSize?: number; outputSize?: number },
  handler: (parent: Parent, header: Header, reps: Reps) => void,
): ParentCall {
  return (parent) => ({
    kind: "batch",
    headerSize: header.size,
    takesVariableHeader: false,
    inputSize,
    outputSize,
    run: (bytes, reps) => handler(parent, header.get(bytes, 0, true), reps),
  });
}
