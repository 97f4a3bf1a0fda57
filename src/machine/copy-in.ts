// The owner's side of copying a file into the guest.

import { proxy, transfer } from "comlink";
import * as z from "zod";
import { host } from "#host";
import { check } from "../base/check.ts";
import { ConfigError } from "../base/errors.ts";
import { MiB } from "../base/size.ts";
import { copyThroughAgent } from "../devices/agent/copy.ts";
import { agent, type AgentPart } from "../devices/agent/module.ts";
import { fileCopy } from "../devices/file-copy/module.ts";
import type { ByteSource } from "../disk/byte-source.ts";
import { type FileInput, fileInput, locateFile } from "../disk/input.ts";
import { blobSource, bytesSource } from "../disk/sources.ts";
import { isFetched, readWholeFile } from "./file-loader.ts";
import type { Lifecycle } from "./lifecycle.ts";
import type { Machine } from "./machine.ts";

export interface CopyOptions {
  /** If false, a file that exists is left alone, and the copy rejects. The default is true. */
  overwrite?: boolean;
  /** What takes the file in the guest: its agent, or Hyper-V's file copy service. The default is the agent, if the guest has one. */
  via?: "agent" | "service";
}

const PART_SIZE = MiB;
const BAD_PATH = "must be the absolute path of a file in the guest";

const Choices = z.strictObject(
  {
    overwrite: z.boolean("must be true or false").default(true),
    via: z.enum(["agent", "service"], "must be agent or service").optional(),
  },
  "must be an object",
);
const Places = z.object({
  file: fileInput,
  path: z.string(BAD_PATH).refine((path) => path.startsWith("/") && !/\0|\/\.{0,2}$/.test(path) && path.isWellFormed(), BAD_PATH),
});

async function openInput(input: FileInput): Promise<ByteSource> {
  const file = locateFile(input);
  if (typeof file !== "string") return file instanceof Blob ? blobSource(file) : bytesSource(file);
  if (isFetched(file)) return bytesSource(await readWholeFile(file));
  return host.openFile(file, { writable: false, unlocked: true });
}

export async function copyIn(life: Lifecycle, vm: Machine, file: FileInput, path: string, options: CopyOptions): Promise<void> {
  check(Places, { file, path });
  const service = life.ownerFor(fileCopy);
  const hasAgent = service.hasBuiltGuest || vm.config.agent || (life.parts[agent.name] as AgentPart).client.hasMetAgent;
  const { overwrite, via = hasAgent ? "agent" : "service" } = check(Choices, options);
  if (via === "agent" && !hasAgent) throw new ConfigError("the guest has no agent to copy the file");
  const source = await openInput(file);
  const read = async (offset: number): Promise<Uint8Array<ArrayBuffer>> => {
    const part = new Uint8Array(Math.min(PART_SIZE, source.size - offset));
    await source.read(offset, [part]);
    return part;
  };
  const handOver = (offset: number): Promise<Uint8Array> => read(offset).then((part) => transfer(part, [part.buffer]));
  const request = { path, size: source.size, overwrite };
  try {
    service.noteInput();
    await (via === "agent" ? copyThroughAgent(vm, request, read) : service.call((device) => device.copy(request, proxy(handOver))));
  } finally {
    await source.close();
  }
}
