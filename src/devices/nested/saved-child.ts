// One child partition's saved state, with its memory and its processors.
import { create } from "@bufbuild/protobuf";
import * as shared from "../../abi/hv-shared.ts";
import { HELD_RFLAGS, PENDING_EVENT, PENDING_INTERRUPTION, SYNIC_EVENT_PAGE, SYNIC_MESSAGE_PAGE } from "../../abi/hv-vp.ts";
import * as abi from "../../abi/nested.ts";
import * as stage from "../../abi/second-stage.ts";
import { SHADOW_RIP } from "../../abi/vp.ts";
import { checkState } from "../../base/saved-state.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { readFields, readWords, writeFields, writeWords } from "../../hv/fields.ts";
import type { NestedArea } from "../../hv/nested/area.ts";
import { type ChildVp, VP_COUNTERS } from "../../hv/nested/child-vp.ts";
import { type Child, CHILD_STATES, NEVER } from "../../hv/nested/child.ts";
import { restoreSent, saveSent } from "../../hv/saved-partition.ts";
import { restoreProcessor, saveProcessor } from "../../hv/saved-processor.ts";
import { restoreVpHypervisor, saveVpHypervisor } from "../../hv/saved-vp-hypervisor.ts";
import { STAGE_PAGES } from "../../hv/second-stage.ts";
import { MESSAGE_QUEUE_DEPTH } from "../../abi/mailbox.ts";
import { restoreCpuid, restoreLent, restorePool, saveCpuid, saveLent, savePool } from "./saved-parts.ts";
import { type ChildState, ChildStateSchema, type ChildVpState, ChildVpStateSchema, type SpanState } from "./state_pb.ts";

const msr = (address: number): number => abi.CHILD_REGISTERS + address - shared.SHARED_REGISTERS;

const CHILD = {
  flags: ["u32", abi.CHILD_FLAGS],
  syntheticFeatures: ["u32", abi.CHILD_FEATURES],
  timeOrigin: ["u64", abi.CHILD_TIME_ORIGIN],
  frozenAt: ["u64", abi.CHILD_FROZEN_AT],
  ignoresMsrs: ["bool", abi.CHILD_IGNORES_MSRS],
  tracksAccess: ["bool", abi.CHILD_TRACKS_ACCESS],
  exceptionIntercepts: ["u32", abi.CHILD_EXCEPTION_INTERCEPTS],
  intercepts: ["u32", abi.CHILD_INTERCEPTS],
  mapChanges: ["u64", abi.CHILD_MAP_CHANGES],
  tscOffset: ["u64", msr(shared.TSC_OFFSET)],
  tscPageSequence: ["u32", msr(shared.TSC_PAGE_SEQUENCE)],
  guestOsId: ["u64", msr(shared.GUEST_OS_ID)],
  hypercallPage: ["u64", msr(shared.HYPERCALL_PAGE)],
  tscPage: ["u64", msr(shared.TSC_PAGE)],
} as const;

const VP = {
  host: ["u32", abi.VP_HOST],
  suspended: ["u32", abi.VP_SUSPENDED],
  endedVector: ["u32", abi.VP_ENDED_VECTOR],
  pendingInterruption: ["u64", PENDING_INTERRUPTION],
} as const;

const FEATURE_BANKS = 3;
const TSC_PAGE_USED = 24;
const RIGHTS = stage.STAGE_READABLE | stage.STAGE_WRITABLE | stage.STAGE_EXECUTABLE;

function viewOf(area: NestedArea, { address }: Child | ChildVp): DataView {
  return new DataView(area.shared, address);
}

function saveVp(area: NestedArea, vp: ChildVp): ChildVpState {
  const view = viewOf(area, vp);
  return create(ChildVpStateSchema, {
    ...readFields(view, VP),
    index: vp.index,
    processor: Object.assign(saveProcessor(view, vp.registers.read(vp.u64(HELD_RFLAGS))), saveSent(vp.mailbox)),
    hypervisor: saveVpHypervisor(view, vp.synic),
    blocked: vp.u32(abi.VP_WAITS) !== 0,
    pendingEvent: readWords(view, PENDING_EVENT, 2),
    lent: saveLent(vp.pages),
    counters: Object.fromEntries(VP_COUNTERS.map((name) => [name, vp.counter(name)])),
    cpuid: saveCpuid(vp.cpuid),
    messagePage: vp.bytes(abi.VP_MESSAGE_PAGE, PAGE_SIZE).slice(),
    eventPage: vp.bytes(abi.VP_EVENT_PAGE, PAGE_SIZE).slice(),
  });
}

/** A processor that was blocked is signalled at once. If it still has nothing to do, its next dispatch blocks again. */
function restoreVp(area: NestedArea, child: Child, saved: ChildVpState, hosts: number): void {
  const { processor, hypervisor, messagePage, eventPage, pendingEvent } = saved;
  checkState(processor && hypervisor && saved.host < hosts && pendingEvent.length === 2, "a child's processor");
  checkState(messagePage.length === PAGE_SIZE && eventPage.length === PAGE_SIZE, "a child's SynIC");
  checkState(
    hypervisor.synic?.sints.every(({ messages }) => messages.length <= MESSAGE_QUEUE_DEPTH),
    "a child's messages",
  );
  const vp = child.addVp(saved.index);
  const view = viewOf(area, vp);
  vp.setU64(SHADOW_RIP, NEVER);
  const state = restoreProcessor(view, processor);
  vp.registers.write(state);
  vp.setU64(HELD_RFLAGS, state.rflags);
  restoreSent(vp.mailbox, processor);
  restoreVpHypervisor(view, vp.synic, hypervisor);
  vp.mailbox.retryMessages();
  writeFields(view, VP, saved);
  writeWords(view, PENDING_EVENT, pendingEvent);
  vp.setU32(abi.VP_WAITS, saved.blocked ? abi.WAITS_FOR_EVENT : 0);
  restoreLent(area, vp.pages, saved.lent);
  for (const name of VP_COUNTERS) vp.count(name, saved.counters[name] ?? 0n);
  restoreCpuid(vp.cpuid, saved.cpuid);
  vp.bytes(abi.VP_MESSAGE_PAGE, PAGE_SIZE).set(messagePage);
  vp.bytes(abi.VP_EVENT_PAGE, PAGE_SIZE).set(eventPage);
  child.placeOverlay(stage.OVERLAY_MESSAGES + saved.index * 2, vp.u64(SYNIC_MESSAGE_PAGE));
  child.placeOverlay(stage.OVERLAY_EVENTS + saved.index * 2, vp.u64(SYNIC_EVENT_PAGE));
}

function restoreSpan(area: NestedArea, { memory }: Child, { firstPage, bits, pages }: SpanState): void {
  const size = stage.STAGE_TABLE_ENTRIES;
  checkState(firstPage % size === 0 && firstPage < STAGE_PAGES && bits.length === size && pages.length === size, "a child's memory");
  for (const [index, each] of bits.entries()) {
    if (each === 0) continue;
    const isReadable = (each & stage.STAGE_READABLE) !== 0;
    checkState(each < stage.STAGE_OVERLAY && (isReadable || !(each & RIGHTS)), "the rights to a child's page");
    memory.map(firstPage + index, 1, isReadable ? area.hostPage(pages[index]!) : 0, each);
  }
}

export function saveChild(area: NestedArea, child: Child): ChildState {
  const view = viewOf(area, child);
  return create(ChildStateSchema, {
    ...readFields(view, CHILD),
    id: child.id,
    state: CHILD_STATES.indexOf(child.state),
    disabledFeatures: readWords(view, abi.CHILD_DISABLED_FEATURES, FEATURE_BANKS),
    interceptedLeaves: child.interceptedLeaves,
    cpuid: saveCpuid(child.cpuid),
    deposits: savePool(area, child.pool),
    spans: Array.from(child.memory.stage.leaves(), ([firstPage, entries]) => ({
      firstPage,
      bits: Uint8Array.from(entries),
      pages: Array.from(entries, (entry) => (entry & stage.STAGE_READABLE ? area.parentPage(entry >>> 12) : 0)),
    })),
    statistics: saveLent(child.statisticsPages),
    vps: child.vps().map((vp) => saveVp(area, vp)),
    tscPageContent: child.bytes(abi.CHILD_TSC_PAGE, TSC_PAGE_USED).slice(),
  });
}

/** `hosts` is the number of the parent's processors. */
export function restoreChild(area: NestedArea, saved: ChildState, hosts: number): void {
  const { id, spans, vps, disabledFeatures, tscPageContent } = saved;
  const state = CHILD_STATES[saved.state];
  checkState(id > 0n && id < area.nextId && area.children().every((other) => other.id !== id), "a child's ID");
  checkState(state === "active" || (state && spans.length + vps.length === 0), "a child's state");
  checkState(disabledFeatures.length === FEATURE_BANKS && tscPageContent.length === TSC_PAGE_USED, "a child's properties");
  const child = area.createChild(0n, id);
  const view = viewOf(area, child);
  restorePool(area, child.pool, saved.deposits);
  if (state === "active") child.initialize();
  child.state = state;
  writeFields(view, CHILD, saved);
  writeWords(view, abi.CHILD_DISABLED_FEATURES, disabledFeatures);
  child.interceptedLeaves = saved.interceptedLeaves;
  restoreCpuid(child.cpuid, saved.cpuid);
  restoreLent(area, child.statisticsPages, saved.statistics);
  child.bytes(abi.CHILD_TSC_PAGE, TSC_PAGE_USED).set(tscPageContent);
  child.placeOverlay(stage.OVERLAY_HYPERCALL, saved.hypercallPage);
  child.placeOverlay(stage.OVERLAY_TSC, saved.tscPage);
  for (const span of spans) restoreSpan(area, child, span);
  for (const vp of vps) restoreVp(area, child, vp, hosts);
}
