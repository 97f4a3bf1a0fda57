// The state of a child's processor that is no register: its APIC, its XSAVE area, its SynIC's pages and its timers.
import * as hv from "../../../abi/hv-vp.ts";
import { VP_EVENT_PAGE, VP_MESSAGE_PAGE } from "../../../abi/nested.ts";
import { ConfigError } from "../../../base/errors.ts";
import { hex } from "../../../base/inspect.ts";
import { PAGE_SIZE } from "../../../base/size.ts";
import { u16, u32, u64, u64Number } from "../../../base/wire.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { saveTimers } from "../../saved-vp-hypervisor.ts";
import { readXsave, writeXsave } from "../../xsave.ts";
import { writeMsr } from "../child-registers.ts";
import type { ChildVp } from "../child-vp.ts";
import type { Parent } from "../parent.ts";
import * as wire from "../protocol.ts";
import { takeRegisterPage, writeRegisterPage } from "../register-page.ts";
import { call, type ParentCalls } from "./declare.ts";

/** A kind of state that is passed in a page. */
interface PagedState {
  get(parent: Parent, vp: ChildVp, page: Uint8Array): void;
  set(parent: Parent, vp: ChildVp, page: Uint8Array): void;
}

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

const eight = (first: number): number[] => Array.from({ length: 8 }, (_, index) => first + index * 16);
const NONE = 0;
/** The register behind each u32 of the APIC's state. This APIC lacks CMCI and remote reads, and the errors and the count are apart. */
// oxfmt-ignore
const APIC_WORDS = [
  hv.APIC_ID, hv.APIC_VERSION, hv.APIC_LDR, hv.APIC_DFR, hv.APIC_SVR, ...eight(hv.APIC_ISR), ...eight(hv.APIC_TMR), ...eight(hv.APIC_IRR),
  hv.APIC_ESR, hv.APIC_ICR_HIGH, hv.APIC_ICR, ...eight(hv.APIC_LVT_TIMER).slice(0, 6), NONE, NONE, hv.APIC_INITIAL_COUNT, NONE,
  hv.APIC_DIVIDE,
];
const [APIC_ERRORS_AT, APIC_COUNT_AT] = [39 * 4, 41 * 4];

const APIC: PagedState = {
  get(parent, vp, page) {
    const count = parent.visit(vp, () => parent.cpu.currentCount());
    APIC_WORDS.forEach((register, index) => u32.set(page, index * 4, register && vp.u32(hv.APIC_PAGE + register), true));
    u32.set(page, APIC_ERRORS_AT, vp.u32(hv.APIC_ERRORS), true);
    u32.set(page, APIC_COUNT_AT, count, true);
  },
  set(parent, vp, page) {
    for (const [index, register] of APIC_WORDS.entries()) {
      if (register !== NONE && register !== hv.APIC_VERSION) vp.setU32(hv.APIC_PAGE + register, u32.get(page, index * 4, true));
    }
    vp.setU32(hv.APIC_ERRORS, u32.get(page, APIC_ERRORS_AT, true));
    parent.visit(vp, () => parent.cpu.apicChanged(u32.get(page, APIC_COUNT_AT, true)));
  },
};

const AREA = { mxcsr: 24, stack: 32, xmm: 160, xmmEnd: 416, components: 512, format: 520 };
const [X87, SSE, COMPACTED] = [1n, 2n, 1n << 63n];
const [INITIAL_CONTROL, INITIAL_MXCSR] = [0x37f, 0x1f80];

/** AVX's component is the only one after the header, so the compacted form has it where the standard one does. */
const XSAVE: PagedState = {
  get({ cpu }, vp, page) {
    page.set(readXsave(vp.registers.view));
    u64.set(page, AREA.format, COMPACTED | BigInt(cpu.ownCpuid(0xd, 0, 0)), true);
  },
  set({ cpu }, vp, page) {
    const components = u64.get(page, AREA.components, true);
    if (components & ~BigInt(cpu.ownCpuid(0xd, 0, 0))) throw invalid("the XSAVE area has registers that this processor lacks");
    if (!(components & X87)) u16.set(page.fill(0, 0, AREA.mxcsr).fill(0, AREA.stack, AREA.xmm), 0, INITIAL_CONTROL, true);
    if (!(components & SSE)) u32.set(page.fill(0, AREA.xmm, AREA.xmmEnd), AREA.mxcsr, INITIAL_MXCSR, true);
    try {
      writeXsave(vp.registers.view, page);
    } catch (error) {
      throw error instanceof ConfigError ? invalid(error.message) : error;
    }
  },
};

function overlay(address: number): PagedState {
  return {
    get: (_parent, vp, page) => page.set(vp.bytes(address, PAGE_SIZE)),
    set: (_parent, vp, page) => vp.bytes(address, PAGE_SIZE).set(page),
  };
}

const PAGED: Readonly<Record<number, PagedState>> = {
  [wire.VpStateType.apic]: APIC,
  [wire.VpStateType.xsave]: XSAVE,
  [wire.VpStateType.messagePage]: overlay(VP_MESSAGE_PAGE),
  [wire.VpStateType.eventPage]: overlay(VP_EVENT_PAGE),
};

/** The state, and the address of its page. Each kind fits in the first page that the parent names. */
function locate({ area }: Parent, type: number, pages: Uint8Array): [PagedState, number] {
  if (!PAGED[type]) throw invalid(`a processor has no state of type ${hex(type)}`);
  if (pages.length === 0) throw new HypercallError("invalidHypercallInput", "the call names no page");
  const page = u64Number.get(pages, 0, true);
  area.keptPage(page);
  return [PAGED[type], page * PAGE_SIZE];
}

const FIRST_TIMER_MSR = 0x4000_00b0;
const NANOSECONDS_PER_UNIT = 100n;

function setTimers(parent: Parent, vp: ChildVp, bytes: Uint8Array): void {
  if (bytes.length < wire.TimersState.size) throw new HypercallError("invalidHypercallInput", "the timers' state is cut short");
  for (const [index, { isUndelivered, config, count, expiry }] of wire.TimersState.read(bytes).timers.entries()) {
    const write = (offset: number, value: bigint): boolean => writeMsr(parent, vp, FIRST_TIMER_MSR + index * 2 + offset, value);
    if (!(write(0, 0n) && write(1, count) && write(0, config))) throw invalid(`timer ${index} refuses its configuration`);
    if (!(isUndelivered & 1)) continue;
    vp.setU64(hv.SYNTHETIC_TIMERS + index * hv.TIMER_SIZE + hv.TIMER_UNDELIVERED, expiry * NANOSECONDS_PER_UNIT || 1n);
    vp.mailbox.retryMessages();
  }
}

export const STATE_CALLS = {
  getVpState: call({ header: wire.VpStateInput, variableHeader: true, output: wire.TimersState }, (parent, input, pages) => {
    const vp = parent.heldVp(input);
    if (input.type === wire.VpStateType.timers) {
      const timers = saveTimers(vp.registers.view).map(({ config, count, undelivered }) => {
        return { isUndelivered: Number(undelivered !== 0n), config, count, expiry: undelivered / NANOSECONDS_PER_UNIT };
      });
      return { timers };
    }
    const [state, address] = locate(parent, input.type, pages);
    const page = new Uint8Array(PAGE_SIZE);
    takeRegisterPage(parent.memory, vp);
    state.get(parent, vp, page);
    parent.memory.write(address, page);
    return {};
  }),

  setVpState: call({ header: wire.VpStateInput, variableHeader: true }, (parent, input, rest) => {
    const vp = parent.heldVp(input);
    takeRegisterPage(parent.memory, vp);
    parent.wake(vp);
    if (input.type === wire.VpStateType.timers) return setTimers(parent, vp, rest);
    const [state, address] = locate(parent, input.type, rest);
    state.set(parent, vp, parent.memory.readBytes(address, PAGE_SIZE));
    writeRegisterPage(parent.memory, vp);
  }),
} satisfies ParentCalls;
