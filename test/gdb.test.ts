// The gdb stub, driven by gdb itself.
import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { afterAll, describe, expect, onTestFinished, test } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch, start, TABVISOR } from "./support/command.ts";
import { gdb, link, printed, startGdb } from "./support/gdb.ts";
import { POWER_OFF, RESET, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";
import { ASSEMBLER } from "./system/assemble.ts";

const { folder, file } = scratch(afterAll);
const POLLING = { timeout: 120_000 };

/** A hot loop under a timer that fires every 100 µs. Once in 2^22 rounds it calls `rare`, which is in the loop's own page. */
const LOOP = `
        .macro apic register, value
        mov $0x800 + \\register, %ecx
        mov $\\value, %eax
        xor %edx, %edx
        wrmsr
        .endm
start:  mov $0x1100000, %rsp
        lidt idtr
        apic 0x0f, 0x1ff
        apic 0x3e, 0xb
        apic 0x32, 0x20020
        apic 0x38, 100000
        sti
round:  inc %r8
        mov %r8, neighbour
        test $0x3fffff, %r8d
        jnz round
middle: add $3, %r9
        call rare
        jmp round
rare:   mov constant, %r10
read:   incq total
wrote:  mov $buffer, %edi
        mov $64, %ecx
        mov %r9d, %eax
        rep stosb
filled: movzbl middle, %r11d
        mov %dr7, %r12
seen:   ret
tick:   inc %r15
        push %rax
        push %rcx
        apic 0x0b, 0
        pop %rcx
        pop %rax
        iretq
        .align 4096
neighbour: .quad 0
total:  .quad 0
buffer: .fill 64
        .align 4096
constant: .quad 77
        .align 4096
idtr:   .word 33 * 16 - 1
        .quad idt
idt:    .fill 32 * 16
        .word tick - start, 0x10, 0x8e00, 0x100
        .quad 0
`;

async function boot(options) {
  const vm = await Machine.start({ memory: "128M", gdb: 0, ...options });
  onTestFinished(() => vm.stop());
  return { vm, port: await vm.inspect("gdb/port") };
}

describe("with a program that has symbols", ASSEMBLER, () => {
  test.each(["jit", "interpreter"])("breakpoints, watchpoints and steps are exact and unseen on the %s", async (cpu) => {
    const kernel = await link(join(folder, `loop-${cpu}`), LOOP, 0x100_0000);
    const { vm, port } = await boot({ kernel, cpu, paused: true });
    expect([vm.state, await vm.inspect("partition/processor/instructions")]).toEqual(["paused", 0]);
    const checks = [
      [[], "$pc", /<start>/],
      [["break *seen", "continue"], "$r8", "4194304"],
      // By now the loop has been translated.
      [["delete", "break *middle", "continue"], "$r8", "8388608"],
      [["continue"], "$r8", "12582912"],
      [["hbreak *seen", "continue"], "$r11 == 0x49 && $r12 == 0x400", "1"],
      [["delete", "watch *(long *) &total", "continue"], "$pc", /<wrote>/],
      [[], "*(long *) &total", "4"],
      [["delete", "rwatch *(long *) &constant", "continue"], "$pc", /<read>/],
      [["delete", "watch *((char *) &buffer + 9)", "continue"], "$rcx", "54"],
      [["delete", "awatch *(long *) &neighbour", "continue"], "*(long *) &neighbour", "20971521"],
      [["delete", "set $ticks = $r15"], "$ticks", /^[1-9]/],
      [["stepi 400"], "$r15 - $ticks", "0"],
      [[], "$r8", "20971621"],
      // Translated code must see what gdb writes.
      [["set *((char *) &middle + 3) = 100", "set $r9 = 0", "tbreak *rare", "continue"], "$r9", "100"],
    ];
    const output = await gdb(
      port,
      checks.flatMap(([commands, value]) => [...commands, `print ${value}`]),
      { before: [kernel] },
    );
    expect(printed(output), output).toEqual(
      checks.map(([, , value]) => (typeof value === "string" ? value : expect.stringMatching(value))),
    );
    const { translated, interpreted } = await vm.inspect("partition/processor/counters");
    expect(translated > 5 * interpreted).toBe(cpu === "jit");
    await expect.poll(() => vm.state, POLLING).toBe("running");
    expect(await vm.inspect("debugger/traps")).toEqual([]);
  });
});

test("gdb reads and writes registers and physical memory, interrupts the guest, and detaches", async () => {
  const { vm, port } = await boot({ kernel: tinyGuest() });
  const { child, ended } = startGdb(port, [
    "info threads",
    "print/x $cr0",
    "set $cr2 = 0x1234",
    "set $xmm3.v4_int32[1] = 7",
    "set $ymm3.v8_int32[6] = 9",
    "set $cr4 = 0",
    "set $cs = 3",
    "print *(char *) 0x700000000000",
    "monitor phys on",
    "set *(int *) 0x2000000 = 0x55",
    "monitor phys off",
    "monitor translate 0x2000000",
    "continue",
    "print $ymm3.v8_int32",
    "print/x $cr4",
  ]);
  await expect.poll(async () => (await vm.inspect("partition/processor/cr2")).endsWith("1234") && vm.state, POLLING).toBe("running");
  child.kill("SIGINT");
  const output = await ended;
  expect(printed(output), output).toEqual(["0x80000031", "{0, 7, 0, 0, 0, 0, 9, 0}", "0x20"]);
  for (const text of [
    "Thread 1 (processor 0)",
    'write register "cr4"',
    'write register "cs"',
    "Cannot access memory",
    "\n0x2000000\n",
    "SIGINT",
  ]) {
    expect(output).toContain(text);
  }
  expect([...(await vm.memory.read(0x200_0000, 1))]).toEqual([0x55]);
  await expect.poll(() => vm.state, POLLING).toBe("running");
});

test("breakpoints outlast a reboot, and gdb hears of a power-off", async () => {
  const rebooting = await boot({ kernel: tinyGuest([0x90], RESET), paused: true });
  const output = await gdb(rebooting.port, ["break *0x1000001", "continue", "continue", "continue", "info breakpoints", "kill"]);
  expect(output).toContain("already hit 3 times");
  expect([(await rebooting.vm.waitForHalt()).reason, await rebooting.vm.inspect("boot/count")]).toEqual(["power-off", 3]);
  const { port } = await boot({ kernel: tinyGuest(POWER_OFF), paused: true });
  expect(await gdb(port, ["continue"])).toContain("exited normally");
});

test("an owner that resumes the machine as soon as a breakpoint pauses it gets each hit", async () => {
  // inc ebx; jmp back
  const { vm } = await boot({ kernel: tinyGuest([0xff, 0xc3, 0xeb, 0xfc]), paused: true });
  await vm.debugger.call((core) => core.setTraps([{ kind: "execute", address: 0x100_0002n, length: 1 }]));
  let hits = 0;
  await new Promise((resolve) => {
    vm.onStateChange((state) => state === "paused" && (++hits < 20 ? vm.resume() : resolve()));
    void vm.resume();
  });
  expect(Number(await vm.inspect("partition/processor/rbx"))).toBe(20);
});

test("the port is taken once, and what is not gdb disturbs nothing", async () => {
  const { vm, port } = await boot({ kernel: tinyGuest() });
  await expect(boot({ kernel: tinyGuest(), gdb: port })).rejects.toThrow(`cannot listen on 127.0.0.1:${port}: address already in use`);
  await expect(boot({ gdb: 65_536 })).rejects.toThrow("gdb must be a port");
  for (const text of ["POST / HTTP/1.1\r\n\r\n$k#6b", "$k#00", `$${"k".repeat(300_000)}`]) {
    const socket = connect(port, "127.0.0.1").resume();
    socket.write(text);
    await once(socket, "close");
  }
  expect([vm.state, await vm.inspect("gdb/attached")]).toEqual(["running", false]);
});

test("`run --gdb` keeps a crashed machine until gdb has looked at it", async () => {
  const kernel = file("crashing", tinyGuest(UNDEFINED_OPCODE));
  const { child, ended } = start(process.execPath, [TABVISOR, "run", "--kernel", kernel, "--gdb", "0"]);
  onTestFinished(() => void child.kill());
  let messages = "";
  child.stderr.on("data", (chunk) => (messages += chunk));
  await expect.poll(() => messages, POLLING).toContain("stays until gdb detaches");
  expect(await gdb(/127.0.0.1:(\d+)/.exec(messages)[1], ["x/i $pc"])).toMatch(/0x1000000:\s+ud2/);
  expect(await ended).toMatchObject({ code: 125, stderr: expect.stringContaining("triple fault") });
});
