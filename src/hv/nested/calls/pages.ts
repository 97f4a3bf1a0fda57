// The pages of its own that a parent lends to the hypervisor, to be kept up to date.
import { PAGE_SIZE } from "../../../base/size.ts";
import { u64Number } from "../../../base/wire.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { PARTITION_SELF } from "../../hypercalls/protocol.ts";
import { type PageSlot, VpPage } from "../child-vp.ts";
import type { Parent, VpName } from "../parent.ts";
import * as wire from "../protocol.ts";
import { takeRegisterPage, writeRegisterPage } from "../register-page.ts";
import { publishVp } from "../statistics.ts";
import { call, type ParentCalls } from "./declare.ts";

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

function lend({ area, memory }: Parent, slot: PageSlot, page: number): void {
  if (slot.page !== undefined) throw new HypercallError("operationDenied", "a page is mapped for that already");
  area.keptPage(page);
  memory.fill(page * PAGE_SIZE, 0, PAGE_SIZE);
  slot.page = page;
}

function takeBack(slot: PageSlot): void {
  if (slot.page === undefined) throw invalid("no page is mapped for that");
  slot.page = undefined;
}

function stateSlot(parent: Parent, input: VpName & { type: number }): PageSlot {
  if (input.type > VpPage.intercepts) throw invalid(`there is no state page of type ${input.type}`);
  return parent.heldVp(input).pages[input.type]!;
}

/** Area 0 has the object's own counters, and area 1 its parent's. The parent cannot see what its own parent would count. */
function statisticsSlot(parent: Parent, input: VpName & { type: number; area: number }): PageSlot {
  const { type, partition, vp, area } = input;
  const ofVp = type === wire.STATISTICS_OF.vp;
  if ((!ofVp && type !== wire.STATISTICS_OF.partition) || area > (partition === PARTITION_SELF ? 0 : 1)) {
    throw invalid("there are no such statistics");
  }
  if (partition !== PARTITION_SELF) {
    return ofVp ? parent.heldVp(input).pages[VpPage.ownStatistics + area]! : parent.area.child(partition).statisticsPages[area]!;
  }
  if (ofVp && vp >= parent.place.count) throw new HypercallError("invalidVpIndex", `there is no processor ${vp}`);
  return parent.area.statisticsPages[ofVp ? 1 + vp : 0]!;
}

export const PAGE_CALLS = {
  mapVpStatePage: call({ header: wire.MapStatePageInput, output: u64Number }, (parent, input) => {
    if (!(input.isLocationGiven & 1)) throw invalid("the parent must supply the page");
    lend(parent, stateSlot(parent, input), input.page);
    if (input.type === VpPage.registers) writeRegisterPage(parent.memory, parent.vp(input));
    return input.page;
  }),

  unmapVpStatePage: call({ header: wire.UnmapStatePageInput }, (parent, input) => {
    const slot = stateSlot(parent, input);
    takeRegisterPage(parent.memory, parent.vp(input));
    takeBack(slot);
  }),

  mapStatsPage2: call({ header: wire.MapStatisticsInput }, (parent, input) => {
    lend(parent, statisticsSlot(parent, input), input.page);
    if (input.type === wire.STATISTICS_OF.vp && input.partition !== PARTITION_SELF) publishVp(parent, parent.vp(input));
  }),

  unmapStatsPage: call({ header: wire.UnmapStatisticsInput }, (parent, input) => takeBack(statisticsSlot(parent, input))),
} satisfies ParentCalls;
