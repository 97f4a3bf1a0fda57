// Translated regions, and the entries into them.

import { Block } from "../cache/blocks";
import { CodePage } from "../cache/pages";

export function dropRegionsOf(page: CodePage): void {
  page.regions = 0;
}

export function forgetEntry(block: Block): void {
  block.entry = 0;
}

export function forgetRegions(): void {}
