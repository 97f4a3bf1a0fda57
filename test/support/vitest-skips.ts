// Ends a run of vitest with each skipped test and its reason. A skip that gives no reason fails the run.
import type { Reporter, TestCase, TestModule, TestSuite, Vitest } from "vitest/node";

export class SkipReporter implements Reporter {
  #vitest!: Vitest;

  onInit(vitest: Vitest) {
    this.#vitest = vitest;
  }

  /** A suite that is skipped as a whole is listed once. */
  #list(item: TestCase | TestSuite, isFiltered: boolean): string[] {
    const result = item.type === "test" ? item.result() : undefined;
    const reason = (result?.state === "skipped" && result.note) || (item.meta() as { skipReason?: string }).skipReason;
    const title = `  ${item.module.relativeModuleId} > ${item.fullName}`;
    if (reason) return [`${title}\n    ${reason}`];
    if (item.type === "suite") return [...item.children].flatMap((child) => this.#list(child, isFiltered));
    if (item.options.mode !== "skip" || isFiltered) return [];
    process.exitCode = 1;
    return [`${title}\n    ERROR: it gives no reason. Skip it with needs() from test/support/needs.ts.`];
  }

  onTestRunEnd(modules: readonly TestModule[]) {
    // A run of chosen tests marks all others as skipped.
    const isFiltered = this.#vitest.config.testNamePattern !== undefined || process.argv.some((argument) => /\.ts:\d+$/.test(argument));
    const lines = modules.flatMap(({ children }) => [...children].flatMap((child) => this.#list(child, isFiltered)));
    if (lines.length > 0) this.#vitest.logger.log(`\nSkipped:\n${lines.join("\n")}`);
  }
}
