// Runs kvm-unit-tests, which are built outside the project. docs/testing.md says where they are looked for.
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ENGINES } from "../cpu/test-processor.ts";
import { runTestKernel } from "./test-kernel.ts";
import { needs } from "../support/needs.ts";

const FOLDER = process.env.TABVISOR_KVM_UNIT_TESTS ?? "";
const TIMEOUT_MS = 1_500_000;

const BOTH = "emulator eventinj hypercall la57 msr setjmp smap tsc umip".split(" ");
/** A kernel's name, and after a colon its command line. */
const TESTS = {
  x86_64: [
    ...BOTH,
    ..."apic debug idt_test ioapic memory pcid rdpru realmode rmap_chain smptest syscall xsave".split(" "),
    ..."hyperv_clock hyperv_connections hyperv_stimer hyperv_stimer:direct hyperv_synic sieve access_test".split(" "),
  ],
  i386: [...BOTH, "cmpxchg8b", "taskswitch", "taskswitch2"],
};

/** It makes one of KVM's own hypercalls without asking whether the hypervisor is KVM. */
const NEEDS_KVM = "FAIL: PV IPIs testing";
/** Its last check makes a SYSCALL from 32-bit code, which KVM emulates, and which is #UD on Intel's processors and ours. */
const ENDINGS = { syscall: /PASS: MSR_\*STAR eager loading\s+Unhandled exception 6 #UD.* cs=0000003b/s };

/** These use every processor that they find. */
const WITH_SEVERAL = "smptest apic ioapic hyperv_clock hyperv_connections hyperv_stimer hyperv_stimer:direct hyperv_synic".split(" ");
const RUNS = [
  ...Object.entries(TESTS).map(([architecture, names]) => ({ architecture, names, cpus: 1 })),
  ...[2, 4].map((cpus) => ({ architecture: "x86_64", names: WITH_SEVERAL, cpus })),
];

for (const { architecture, names, cpus } of RUNS) {
  describe.each(ENGINES)(
    `${architecture} with ${cpus}, on the %s`,
    needs(FOLDER, "TABVISOR_KVM_UNIT_TESTS does not name a folder with builds of kvm-unit-tests"),
    (engine) => {
      test.each(names)("%s", async (entry) => {
        const [name, cmdline = ""] = entry.split(":");
        const text = await runTestKernel(join(FOLDER, architecture, "x86", `${name}.flat`), cmdline, engine, TIMEOUT_MS, cpus);
        const failures = text.match(/^FAIL.*/gm) ?? [];
        expect(failures.filter((line) => line !== NEEDS_KVM)).toEqual([]);
        expect(text.slice(-2000)).toMatch(ENDINGS[name] ?? (failures.length > 0 ? /\nexit 1$/ : /\nexit 0$/));
      });
    },
  );
}
