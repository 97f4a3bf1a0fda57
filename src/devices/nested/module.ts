import * as z from "zod";
import { MAX_FAULT_RULES } from "../../abi/nested.ts";
import { ConfigError } from "../../base/errors.ts";
import { defineOption, switchOption } from "../../base/option.ts";
import { defineModule, inFolder } from "../module.ts";
import type { Nested } from "./device.ts";
import { type HypercallFailure, parseFailure, ruleOf } from "./failures.ts";

export interface MachineNested {
  /** Makes some of the guest's later hypercalls fail, having done nothing. Failures of one call take their turns in order. */
  failHypercall(failure: HypercallFailure): Promise<void>;
  /** Withdraws every failure that has not happened yet. */
  clearFailures(): Promise<void>;
}

export interface NestedApi {
  /** Every call rejects unless the machine has the option `nested`. */
  readonly nested: MachineNested;
}

export const NESTED_OPTIONS = {
  nested: switchOption({
    help: "let the guest run child partitions of its own, as Linux does through /dev/mshv",
    default: "on for the mshv guest",
    saved: true,
  }),
  failHypercall: defineOption<string | readonly string[] | undefined, readonly string[] | undefined>({
    kind: "list",
    value: "failure",
    help: "make a hypercall of a nested guest fail: CALL=STATUS[,after=N][,times=N], where times may be always",
    schema: z
      .union([z.string().transform((text) => [text]), z.array(z.string())], "must be a string, or a list of strings")
      .refine((list) => list.length <= MAX_FAULT_RULES, `must have at most ${MAX_FAULT_RULES} failures`)
      .optional(),
  }),
};

/** The hypervisor's processors make and run child partitions by themselves. This device saves, shows and resets them. */
export const nested = defineModule({
  name: "nested",
  code: inFolder<Nested>("nested"),
  options: NESTED_OPTIONS,
  complete({ nested, failHypercall = [] }) {
    if (failHypercall.map(parseFailure).length > 0 && !nested) throw new ConfigError("failHypercall needs the option nested");
    return {};
  },
  isPresent: (options) => options.nested,
  missing: "the machine lacks the option nested",
  api: (owner): NestedApi => ({
    nested: {
      failHypercall: async (failure) => {
        const rule = ruleOf(failure);
        return owner.call((device) => device.addFailure(rule));
      },
      clearFailures: () => owner.call((device) => device.clearFailures()),
    },
  }),
});
