// Damaged bzImages in each packing, ELF files and Multiboot kernels.

import { gzipSync } from "node:zlib";
import { ConfigError } from "../../../src/base/errors.ts";
import { MiB } from "../../../src/base/size.ts";
import { prepareKernel } from "../../../src/loader/kernel.ts";
import { bzImage, compress, COMPRESSORS, elf, multibootHeader } from "../../../src/loader/testing/kernels.ts";
import { checkBootImage, LAYOUT } from "../boot-image.ts";
import { mutate, structuredOffsets } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const TEXT = Buffer.from("\xe8\x10\0\0\0 some code, and some code, and some more \xe9\xf0\xff\xff\xff".repeat(3), "latin1");
const segments = (first: Buffer) => [
  { address: 16 * MiB, virtual: 0xc100_0000, data: first },
  { address: 18 * MiB, data: Buffer.from("data"), size: 0x1000 },
];
const VMLINUX = elf({ segments: segments(TEXT), entry: 16 * MiB });

function kernels(): Buffer[] {
  const multiboot = segments(Buffer.concat([multibootHeader(3), TEXT]));
  // A window as large as a kernel's would make each case allocate it.
  const commands = Object.values(COMPRESSORS).map((command) => command.replace(" --long=27", ""));
  return [
    VMLINUX,
    gzipSync(VMLINUX),
    bzImage(VMLINUX),
    bzImage(TEXT),
    ...[...commands, "xz --check=none --x86 --lzma2"].map((command) => bzImage(compress(command, VMLINUX))),
    ...[32, 64].map((bits) => elf({ segments: multiboot, entry: 16 * MiB, bits })),
    Buffer.concat([multibootHeader(1 << 16, MiB, MiB, MiB + 64, MiB + 4096, MiB + 32), TEXT]),
  ];
}

export default {
  cases: 20_000,
  reaches: ["accepted", "refused"],
  prepare() {
    const files = kernels().map((bytes) => ({ bytes, offsets: structuredOffsets(bytes) }));
    return async (random, tally) => {
      const { bytes, offsets } = random.pick(files);
      const options = { kernel: mutate(random, bytes, offsets), cmdline: "console=ttyS0", initrd: random.oneIn(2) ? TEXT : undefined };
      tally(await attempt(async () => checkBootImage(await prepareKernel(options, LAYOUT)), [ConfigError]));
    };
  },
} satisfies Target;
