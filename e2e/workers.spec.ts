import { expect, test } from "tabvisor/playwright";

const DEATHS = [
  { kind: "vmm", how: "closes", code: "close()", cause: "it has ended" },
  { kind: "vp", how: "throws", code: "throw new Error('out of luck')", cause: "out of luck" },
];

for (const { kind, how, code, cause } of DEATHS) {
  test(`when the ${kind} worker ${how}, the page says so and every call rejects`, async ({ vm, page }) => {
    // A processor's worker answers only while it is paused.
    await vm.pause();
    await page.evaluate(
      `void (window.outcomes = Promise.allSettled([tabvisor.exec("true"), tabvisor.console.waitFor("never"), tabvisor.migrate(new MessageChannel().port1)]))`,
    );
    const worker = page.workers().findLast((other) => other.url().includes(`${kind}-worker`))!;
    await worker.evaluate(`setTimeout(() => { ${code} }, 100)`);
    const message = new RegExp(`he ${kind} worker failed: .*${cause}`);
    await expect(page.getByRole("alert")).toContainText(message);
    expect(await page.evaluate("outcomes.then((all) => all.map(({ reason }) => reason.message))")).toEqual(
      Array(3).fill(expect.stringMatching(message)),
    );
    await expect.poll(() => page.workers().length).toBe(0);
  });
}
