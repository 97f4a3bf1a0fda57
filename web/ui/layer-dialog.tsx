// Offers the user a choice when a machine cannot use a layer that this browser keeps, as when the image beneath it has changed.
import { errorMessage } from "../../src/base/errors.ts";
import { diskConfig, diskInputOf } from "../../src/disk/input.ts";
import type { DiskConfig } from "../../src/disk/spec.ts";
import { deleteOpfsLayer } from "../../src/host/opfs.ts";
import type { MachineOptions } from "../../src/index.ts";
import { ask } from "./ask.tsx";

function topLayer({ source }: DiskConfig): string | undefined {
  return source.kind === "diff" ? source.name : undefined;
}

/** Whether the message is about this very layer, and not one whose name begins the same. */
export function namesLayer(message: string, name: string): boolean {
  return [":", " belongs", " is ", " has "].some((after) => message.includes(`layer ${name}${after}`));
}

/**
 * If a layer has made a start fail, asks the user what to do, and gives the options with which to try again. It gives undefined if no layer
 * is at fault, or the user cancels.
 */
export async function wayAroundLayer(options: MachineOptions, error: unknown): Promise<MachineOptions | undefined> {
  const reason = errorMessage(error);
  const configs = (options.disks ?? []).map(diskConfig);
  const name = [options.keep, ...configs.map(topLayer)].find((layer) => layer !== undefined && namesLayer(reason, layer));
  if (name === undefined) return undefined;
  const isBusy = reason.includes("in use");
  const hasChanged = name !== options.keep && reason.includes("another base");
  const onlyItsDate = hasChanged && /the (ETag|Last-Modified|modification time) of/.test(reason);
  const cause = hasChanged ? "Those changes were made on an earlier version of the file." : `It does not open: ${reason}.`;
  const choice = await ask<"without" | "rebase" | "retry" | "delete">({
    title: hasChanged ? "The disk's file has changed" : "The disk's kept changes cannot be used",
    body: (
      <>
        <p>
          This browser keeps what the guest wrote to a disk in the layer "{name}". {isBusy ? "It is in use by another tab." : cause}
        </p>
        {onlyItsDate && (
          <p>Keep the changes only if the file was just touched or copied. On other content they would damage the guest's file systems.</p>
        )}
        <p>A run without the layer leaves it as it is, and loses its own writes when the tab closes.</p>
      </>
    ),
    choices: {
      delete: isBusy ? undefined : "Delete the changes",
      rebase: onlyItsDate ? "Keep the changes" : undefined,
      retry: isBusy ? "Try again" : undefined,
      without: "Run without the layer",
    },
  });
  if (choice === "delete") await deleteOpfsLayer(name);
  if (choice !== "without" && choice !== "rebase") return choice && options;
  if (name === options.keep) return { ...options, keep: undefined };
  const change = (config: DiskConfig): DiskConfig =>
    choice === "without" && "base" in config.source
      ? { ...config, source: { kind: "memdiff", base: config.source.base } }
      : { ...config, rebase: true };
  return { ...options, disks: configs.map((config) => diskInputOf(topLayer(config) === name ? change(config) : config)) };
}
