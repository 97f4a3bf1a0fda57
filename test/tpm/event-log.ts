import { expect } from "vitest";
import { output } from "../support/linux-checks.ts";

export const EVENT_LOG = "/sys/kernel/security/tpm0/binary_bios_measurements";

/** Checks the PCRs that tpm2_eventlog has printed against those that Linux reads from the TPM. Returns their numbers. */
export async function expectReplay(vm, printed: string): Promise<number[]> {
  const banks = printed
    .slice(printed.lastIndexOf("\npcrs:"))
    .split(/^ {2}(?=sha)/m)
    .slice(1);
  const replayed = banks.flatMap((bank) =>
    Array.from(bank.matchAll(/(\d+) *: 0x(\w+)/g), ([, pcr, value]) => ({ file: `pcr-${/^\w+/.exec(bank)}/${pcr}`, value })),
  );
  const actual = await output(vm, `cd /sys/class/tpm/tpm0 && cat ${replayed.map(({ file }) => file).join(" ")}`);
  expect(banks.map((bank) => /^\w+/.exec(bank)[0])).toEqual(["sha1", "sha256", "sha384"]);
  expect(actual.toLowerCase().split("\n")).toEqual(replayed.map(({ value }) => value));
  return [...new Set(replayed.map(({ file }) => Number(file.split("/")[1])))];
}
