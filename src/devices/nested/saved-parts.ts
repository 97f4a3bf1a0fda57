// What the saved states of the parent, of a child and of its processors have in common.
import { checkState } from "../../base/saved-state.ts";
import type { NestedArea } from "../../hv/nested/area.ts";
import type { PageSlot } from "../../hv/nested/child-vp.ts";
import type { CpuidRule, CpuidRules } from "../../hv/nested/cpuid-rules.ts";
import type { Pool } from "../../hv/nested/pool.ts";

export function savePool(area: NestedArea, pool: Pool): number[] {
  return pool
    .pages()
    .map((page) => area.parentPage(page))
    .reverse();
}

export function restorePool(area: NestedArea, pool: Pool, pages: readonly number[]): void {
  pool.deposit(pages.map((page) => area.hostPage(page)));
}

export function saveLent(slots: readonly PageSlot[]): { page?: number }[] {
  return slots.map(({ page }) => ({ page }));
}

export function restoreLent(area: NestedArea, slots: readonly PageSlot[], saved: readonly { page?: number }[]): void {
  checkState(saved.length === slots.length, "the number of the parent's pages");
  for (const [index, { page }] of saved.entries()) {
    if (page !== undefined) area.hostPage(page);
    slots[index]!.page = page;
  }
}

export function saveCpuid(rules: CpuidRules): { leaf: number; subleaf?: number; values: number[]; masks: number[] }[] {
  return rules.all().map((rule) => ({ ...rule, values: [...rule.values], masks: [...rule.masks] }));
}

export function restoreCpuid(rules: CpuidRules, saved: readonly CpuidRule[]): void {
  for (const rule of saved) rules.add(rule);
}
