// Puts commands and their statuses into words.

import { hex } from "../../base/inspect.ts";
import { nameIn, type TraceLabel } from "../../base/trace.ts";
import { Feature } from "./features.ts";
import { AdminOpcode, blocksOf, type Command, DO_NOT_RETRY, IoOpcode, LogPage, Status } from "./protocol.ts";

function wordsFor(table: Readonly<Record<string, number>>, value: number): string {
  return nameIn(table, value)?.replaceAll("_", " ") ?? hex(value, 2);
}

function adminDetail({ opcode, cdw10 }: Command): string[] {
  if (opcode === AdminOpcode.IDENTIFY) return [`CNS ${cdw10 & 0xff}`];
  if (opcode === AdminOpcode.GET_LOG_PAGE) return [wordsFor(LogPage, cdw10 & 0xff)];
  if (opcode === AdminOpcode.GET_FEATURES || opcode === AdminOpcode.SET_FEATURES) return [wordsFor(Feature, cdw10 & 0xff)];
  return nameIn(AdminOpcode, opcode)?.endsWith("QUEUE") || opcode === AdminOpcode.ABORT ? [`queue ${cdw10 & 0xffff}`] : [];
}

function ioDetail(queue: number, command: Command): string[] {
  const { sector, count } = blocksOf(command);
  const hasBlocks = command.opcode === IoOpcode.READ || command.opcode === IoOpcode.WRITE || command.opcode === IoOpcode.WRITE_ZEROES;
  return [
    `queue ${queue}`,
    `namespace ${command.namespace}`,
    ...(hasBlocks ? [`LBA ${sector}, ${count} ${count === 1 ? "block" : "blocks"}`] : []),
  ];
}

export function describeCommand(controller: number, queue: number, command: Command): TraceLabel {
  const detail = [`nvme${controller}`, ...(queue === 0 ? adminDetail(command) : ioDetail(queue, command))].join(", ");
  return { category: "nvme", name: wordsFor(queue === 0 ? AdminOpcode : IoOpcode, command.opcode), detail };
}

export function describeStatus(status: number): string {
  return status === Status.SUCCESS ? "ok" : wordsFor(Status, status & ~DO_NOT_RETRY);
}
