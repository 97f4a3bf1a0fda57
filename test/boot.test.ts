import { afterAll, expect, test } from "vitest";
import { elf, multibootHeader } from "../src/loader/testing/kernels.ts";
import { scratch, tabvisor } from "./support/command.ts";
import { POWER_OFF } from "./support/tiny-guests.ts";

const { file } = scratch(afterAll);
const ADDRESS = 0x10_0000;

const PRINT_TEXT_AT_ESI = [
  [0x66, 0xba, 0xf8, 0x03], // mov dx, 0x3f8
  [0xac, 0xee, 0x84, 0xc0, 0x75, 0xfa], // lodsb and out, until a NUL has been sent
].flat();

test("a Multiboot kernel starts in 32-bit mode, and finds its command line and its module", async () => {
  const code = [
    [0x3d, 0x02, 0xb0, 0xad, 0x2b, 0x74, 0x02, 0x0f, 0x0b], // fault unless EAX has the magic number
    [0x8b, 0x73, 0x10], // mov esi, [ebx + command line]
    PRINT_TEXT_AT_ESI,
    [0x8b, 0x73, 0x18, 0x8b, 0x36], // mov esi, [[ebx + modules]]
    PRINT_TEXT_AT_ESI,
    POWER_OFF,
  ].flat();
  const data = Buffer.concat([multibootHeader(3), Buffer.from(code)]);
  const kernel = file("hello.elf", elf({ bits: 32, entry: ADDRESS + 12, segments: [{ address: ADDRESS, data }] }));
  const result = await tabvisor(["run", "--kernel", kernel, "--initrd", file("module", "A=1"), "--cmdline", "-v"]);
  expect(result).toMatchObject({ code: 0, stdout: "hello.elf -v\0A=1\0" });
});
