// A parent's hypercalls and its children's intercepts, in words.
import { ACCESS_EXECUTE, ACCESS_WRITE } from "../../abi/nested.ts";
import { hex } from "../../base/inspect.ts";
import { nameIn, type TraceLabel } from "../../base/trace.ts";
import { PARTITION_SELF } from "../hypercalls/protocol.ts";
import { InterceptType, MAP, MessageType, ParentCallCode, Property, STATISTICS_OF } from "./protocol.ts";

/** The first u64 of a call's input. */
export const TRACED_WORDS = 4;
type Describer = (words: readonly bigint[], reps: number) => string;

const low = (word: bigint = 0n): number => Number(word & 0xffff_ffffn);
const high = (word: bigint = 0n): number => Number(word >> 32n);
const partition = (id: bigint = 0n): string => (id === PARTITION_SELF ? "the parent" : `partition ${id}`);
const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`;
const property = (word?: bigint): string => nameIn(Property, low(word)) ?? hex(low(word));

function rights(flags: number): string {
  const letters = `${flags & MAP.read ? "r" : ""}${flags & MAP.write ? "w" : ""}${flags & MAP.execute ? "x" : ""}`;
  return (letters || "no access") + (flags & MAP.large ? ", 2 MiB each" : "");
}

const ofPartition: Describer = ([id]) => partition(id);
const ofVp: Describer = ([id, vp]) => `${partition(id)}, VP ${low(vp)}`;
const ofPool: Describer = ([id], reps) => `${partition(id)}, ${counted(reps, "page")}`;
const ofPages = (id: bigint | undefined, page: bigint = 0n, reps: number): string => `${ofPool([id ?? 0n], reps)} from ${hex(page << 12n)}`;
const ofRegisters: Describer = (words, reps) => `${ofVp(words, reps)}, ${counted(reps, "register")} from ${hex(low(words[2]))}`;
const ofStatePage: Describer = (words) => `${ofVp(words, 0)}, ${high(words[1]) & 0xffff ? "intercept messages" : "registers"}`;
const ofState: Describer = (words) => `${ofVp(words, 0)}, type ${hex(low(words[2]))}`;
const ofStatistics: Describer = ([type, ...rest]) => (low(type) === STATISTICS_OF.vp ? ofVp : ofPartition)(rest, 0);

const DESCRIBERS: Readonly<Record<keyof typeof ParentCallCode, Describer>> = {
  createPartition: ([flags = 0n]) => `flags ${hex(flags)}`,
  initializePartition: ofPartition,
  finalizePartition: ofPartition,
  deletePartition: ofPartition,
  getPartitionProperty: ([id, code]) => `${partition(id)}, ${property(code)}`,
  getPartitionPropertyEx: ([id, code]) => `${partition(id)}, ${property(code)}`,
  setPartitionProperty: ([id, code, value = 0n]) => `${partition(id)}, ${property(code)} = ${hex(value)}`,
  depositMemory: ofPool,
  withdrawMemory: ofPool,
  mapGpaPages: ([id, page, flags], reps) => `${ofPages(id, page, reps)}, ${rights(low(flags))}`,
  unmapGpaPages: ([id, page], reps) => ofPages(id, page, reps),
  getGpaPagesAccessStates: ([id, , page], reps) => ofPages(id, page, reps),
  installIntercept: ([id, kind]) => `${partition(id)}, ${nameIn(InterceptType, high(kind)) ?? `type ${high(kind)}`}`,
  createVp: ofVp,
  deleteVp: ofVp,
  dispatchVp: ofVp,
  getVpRegisters: ofRegisters,
  setVpRegisters: ofRegisters,
  translateVirtualAddress: (words) => `${ofVp(words, 0)}, ${hex(BigInt.asUintN(64, (words[3] ?? 0n) << 12n))}`,
  registerInterceptResult: (words) => `${ofVp(words, 0)}, CPUID ${hex(low(words[2]))}`,
  getVpCpuidValues: (words) => `${ofVp(words, 0)}, CPUID ${hex(low(words[3]))}`,
  assertVirtualInterrupt: ([id, , destination, vector]) => `${partition(id)}, vector ${hex(low(vector))} to APIC ${low(destination)}`,
  clearVirtualInterrupt: ofPartition,
  signalEventDirect: (words) => `${ofVp(words, 0)}, SINT ${(high(words[1]) >> 8) & 0xff}, flag ${high(words[1]) >>> 16}`,
  postMessageDirect: (words) => `${ofVp(words, 0)}, SINT ${low(words[2])}`,
  createPort: ([, port, child]) => `port ${low(port)} for ${partition(child)}`,
  connectPort: ([child, , , port]) => `port ${low(port)} to ${partition(child)}`,
  disconnectPort: ([child, connection]) => `${partition(child)}, connection ${low(connection)}`,
  deletePort: ([, port]) => `port ${low(port)}`,
  notifyPortRingEmpty: ([sint]) => `SINT ${low(sint)}`,
  mapVpStatePage: ofStatePage,
  unmapVpStatePage: ofStatePage,
  getVpState: ofState,
  setVpState: ofState,
  mapStatsPage2: ofStatistics,
  unmapStatsPage: ofStatistics,
};

/** The name of a parent's call and its arguments, or undefined for any other code. */
export function describeParentCall(code: number, words: readonly bigint[], reps: number): [name: string, detail: string] | undefined {
  const name = nameIn(ParentCallCode, code) as keyof typeof ParentCallCode | undefined;
  return name && [name, DESCRIBERS[name](words, reps)];
}

export interface TracedIntercept {
  /** A `MessageType`. */
  readonly type: number;
  readonly access: number;
  readonly partition: bigint;
  readonly vp: number;
  readonly rip: bigint;
  readonly subject: bigint;
}

function subjectOf({ type, access, subject }: TracedIntercept): string {
  const verb = access === ACCESS_EXECUTE ? "fetch from" : access === ACCESS_WRITE ? "write to" : "read of";
  const subjects: Record<number, string> = {
    [MessageType.unmappedGpa]: verb,
    [MessageType.gpaIntercept]: verb,
    [MessageType.ioPortIntercept]: `${verb} port`,
    [MessageType.msrIntercept]: `${verb} MSR`,
    [MessageType.cpuidIntercept]: "leaf",
    [MessageType.exceptionIntercept]: "vector",
    [MessageType.apicEoi]: "vector",
    [MessageType.hypercallIntercept]: "call",
  };
  return subjects[type] ? `${subjects[type]} ${hex(subject)}, ` : "";
}

export function describeIntercept(intercept: TracedIntercept): TraceLabel {
  const name = nameIn(MessageType, intercept.type)!.replace(/^./, (first) => first.toUpperCase());
  const detail = `${partition(intercept.partition)}, VP ${intercept.vp}, ${subjectOf(intercept)}at ${hex(intercept.rip)}`;
  return { category: "intercept", name, detail };
}
