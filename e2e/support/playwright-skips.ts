// Ends a run of Playwright with each skipped test and its reason.
import type { Reporter, TestCase, TestResult } from "@playwright/test/reporter";

export default class SkipReporter implements Reporter {
  readonly #lines: string[] = [];

  onTestEnd(test: TestCase, { status }: TestResult) {
    if (status !== "skipped" || test.expectedStatus !== "skipped") return;
    const reason = test.annotations.find(({ type }) => type === "skip" || type === "fixme")?.description ?? "It gives no reason.";
    this.#lines.push(`  ${test.titlePath().filter(Boolean).join(" > ")}\n    ${reason}`);
  }

  onEnd() {
    if (this.#lines.length > 0) console.log(`\nSkipped:\n${this.#lines.join("\n")}`);
  }
}
