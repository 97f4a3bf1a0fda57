// An option of a machine is declared once, as an `Option`. Its check and its type in the API, its flag, its parameter in a link, its
// attribute on the element, its place in a snapshot and its row in the manual all follow from that.

import * as z from "zod";
import { type Guid, isGuid, parseGuid } from "./guid.ts";

export interface Option<Input = unknown, Value = unknown> {
  /** Checks what the user gave, and fills in the default. Its messages continue a sentence that begins with the option's name. */
  readonly schema: z.ZodType<Value, Input>;
  /** What the option does, as `--help` and the manual show it: a phrase in the imperative, with no full stop. */
  readonly help: string;
  /** What happens without the option, in words. */
  readonly default?: string;
  /** How a flag, a link or an attribute spells the value. An "object" has no spelling, and exists only in the API. */
  readonly kind: "switch" | "text" | "number" | "list" | "object";
  /** One word for the value, such as "file" or "size". */
  readonly value?: string;
  /** The name of its flag and its parameter, if that is not the option's own name with dashes. */
  readonly textName?: string;
  /** For a switch whose flag takes a value instead: one word for that value. */
  readonly flagValue?: string;
  /** For a switch that may be given a value in place of being just on: how that value is spelled. */
  readonly optionalValue?: string;
  /** The letter of its short flag. */
  readonly letter?: string;
  /** Set for an option that makes sense only on the command line, or only in a link. */
  readonly only?: "flag" | "link";
  /** Turns a checked value back into what a user would give, for `vm.config`. Without this, the schema must accept the value itself. */
  toInput?(value: Value): Input;
  /** Whether a snapshot holds the option's value. The value must then be plain JSON that the schema accepts again. */
  readonly saved?: boolean;
  /** Whether the user may also give the option when restoring a saved machine. */
  readonly atRestore?: boolean;
}

/** Options, keyed by their names in the API. */
export type OptionTable = Readonly<Record<string, Option>>;

/** What a user may give. */
export type OptionInputs<Table> = { -readonly [Name in keyof Table]?: Table[Name] extends Option<infer Input> ? Input : never };
/** What the options are once they have been checked. */
export type OptionValues<Table> = { readonly [Name in keyof Table]: Table[Name] extends Option<unknown, infer Value> ? Value : never };

export type Details = Omit<Option, "schema" | "kind" | "toInput">;

export function defineOption<Input, Value>(option: Option<Input, Value>): Option<Input, Value> {
  return option;
}

/** An option that is off unless it is given. */
export function switchOption(details: Details): Option<boolean, boolean> {
  return { ...details, kind: "switch", schema: z.boolean("must be true or false").default(false) as z.ZodType<boolean, boolean> };
}

/** The name of a file that the machine writes: a path in Node, and a name in the site's storage in a browser. */
export function nameOption(details: Details & { value: string }): Option<string | undefined, string | undefined> {
  const message = `must be the name of a ${details.value}`;
  return { ...details, kind: "text", schema: z.string(message).min(1, message).optional() };
}

const NOT_A_GUID = "must be a GUID, like f8b3781a-1e82-4818-a1c3-63d806ec15bb";
export const guidInput: z.ZodType<Guid, string> = z.string(NOT_A_GUID).refine(isGuid, NOT_A_GUID).transform(parseGuid);

export function callbackOption<Callback>(details: Details): Option<Callback | undefined, Callback | undefined> {
  const schema = z.custom<Callback>((value) => typeof value === "function", "must be a function").optional();
  return { ...details, kind: "object", value: "function", schema };
}

/** The name of the option's flag, its parameter in a link, and its attribute. */
export function textName(name: string, option: Option): string {
  return option.textName ?? name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** One word for what follows the option's flag, or undefined if nothing does. */
export function flagValue(option: Option): string | undefined {
  return option.kind === "switch" ? option.flagValue : option.value;
}

/** The options that can be spelled as flags, or as the parameters of a link. */
export function spelledAs(place: "flag" | "link", table: OptionTable): [name: string, option: Option][] {
  return Object.entries(table).filter(([, { kind, only = place }]) => kind !== "object" && only === place);
}

export function schemaOf<Table extends OptionTable>(table: Table): z.ZodObject & z.ZodType<OptionValues<Table>> {
  const shape = Object.fromEntries(Object.entries(table).map(([name, { schema }]) => [name, schema]));
  return z.strictObject(shape, "must be an object") as z.ZodObject & z.ZodType<OptionValues<Table>>;
}
