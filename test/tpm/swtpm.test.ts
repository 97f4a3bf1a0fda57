// tpm2-tools runs the same scripts against this TPM and against swtpm. They must print the same digests, names and response codes.
import { afterAll, expect, test } from "vitest";
import { TestTpm } from "../../src/devices/tpm/testing/driver.ts";
import { scratch } from "../support/command.ts";
import { runTools, scenario, SCENARIOS, startSwtpm } from "./tools.ts";

const { folder } = scratch(afterAll);

test.each(SCENARIOS)("%s", async (name) => {
  const { tpm } = new TestTpm();
  await tpm.start();
  const sends = [(request) => tpm.execute(request), await startSwtpm(folder)];
  const [ours, theirs] = await Promise.all(sends.map((send) => runTools(send, scenario(name), folder)));
  expect(theirs.code, `swtpm: ${theirs.stdout}${theirs.stderr}`).toBe(0);
  expect(ours.code, `${tpm.lastFailure}\n${ours.stdout}${ours.stderr}`).toBe(0);
  expect(ours.stdout).toBe(theirs.stdout);
  expect(ours.stdout).not.toMatch(/^\w+: $/m);
});
