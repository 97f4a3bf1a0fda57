// The options that a snapshot holds are those that are declared as `saved`. A snapshot cannot set any other.

import { check } from "../base/check.ts";
import { type OptionTable, schemaOf } from "../base/option.ts";
import { SavedStateError } from "../base/saved-state.ts";
import { completeSettings, SETTINGS, type Settings } from "./options.ts";

function savedOnly(values: object): Record<string, unknown> {
  const table: OptionTable = SETTINGS;
  return Object.fromEntries(Object.entries(values).filter(([name]) => Object.hasOwn(table, name) && table[name]!.saved));
}

export function saveSettings(settings: Settings): string {
  return JSON.stringify(savedOnly(settings));
}

/**
 * Checks saved options as if the user had given them. The options that are not saved have their defaults. A snapshot
 * that names no model is from before there was a choice.
 */
export function readSavedSettings(json: string): Settings {
  let values: object;
  try {
    values = savedOnly(JSON.parse(json) as object);
  } catch (error) {
    throw new SavedStateError("the saved machine's options are damaged", { cause: error });
  }
  return completeSettings(check(schemaOf(SETTINGS), { cpuModel: "v2", ...values }));
}
