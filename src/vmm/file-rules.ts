// The VMM worker's side of two rules: no output may replace an input, and no symlink that a guest made may lead out of a share.
import { workerHost } from "#worker-host";
import { ConfigError } from "../base/errors.ts";
import type { ShareConfig } from "../devices/shares/options.ts";

/** The files of a machine that its VMM worker does not open itself, or not yet. */
export interface FileRules {
  /** The user's kernel, snapshot and the like. */
  readonly inputs: readonly string[];
  /** tabvisor's own files, and the folders of the built guests that the machine may use. */
  readonly builtIn: readonly string[];
  /** What the owner means to write once the guest has run. */
  readonly outputs: readonly string[];
}

/** Adds the file that the option `dump` names to the outputs. */
export function withDump(rules: FileRules, dump: string | undefined): FileRules {
  if (dump === undefined) return rules;
  if (!workerHost.guard) throw new ConfigError("the option dump needs Node: in a browser, call dump() once the guest has crashed");
  return { ...rules, outputs: [...rules.outputs, dump] };
}

export async function checkOutputs({ outputs }: FileRules): Promise<void> {
  workerHost.guard?.checkDistinct(outputs);
  for (const output of outputs) await workerHost.guard?.checkOutput(output);
}

/** Call this before any disk is opened. Call `checkOutputs` again once all are open, since only then are their parent images known. */
export function applyFileRules(rules: FileRules, shares: readonly ShareConfig[]): Promise<void> {
  const { guard } = workerHost;
  const folders = (list: readonly ShareConfig[]): string[] => list.flatMap(({ source }) => (typeof source === "string" ? [source] : []));
  guard?.declareInputs([...rules.inputs, ...rules.builtIn]);
  guard?.distrustFolders(folders(shares.filter(({ readOnly }) => !readOnly)));
  for (const path of [...rules.inputs, ...folders(shares)]) guard?.checkPath(path);
  return checkOutputs(rules);
}
