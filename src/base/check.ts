import type * as z from "zod";
import { toDotPath } from "zod/v4/core";
import { ConfigError } from "./errors.ts";

/** Checks a user's object of options. The schema's messages continue a sentence that begins with the option's name. */
export function check<Schema extends z.ZodObject>(schema: Schema, options: unknown): z.output<Schema> {
  const parsed = schema.safeParse(options);
  if (parsed.success) return parsed.data;
  const issue = parsed.error.issues[0]!;
  if (issue.code === "unrecognized_keys") {
    throw new ConfigError(`there is no option "${issue.keys[0]}"; the options are ${Object.keys(schema.shape).join(", ")}`);
  }
  throw new ConfigError(`${toDotPath(issue.path) || "the options"} ${issue.message}`);
}
