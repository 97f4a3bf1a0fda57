import { expect, test } from "tabvisor/playwright";

test.use({ machine: { memory: "1G" } });
// @ts-expect-error The option is misspelled.
test.use({ machine: { memroy: "1G" } });

test("typed", async ({ vm }) => {
  const text: string = await vm.console.text;
  const { code }: { code: number } = await vm.exec("true");
  expect([text, code]).toHaveLength(2);
});
