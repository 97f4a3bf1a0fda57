// Random lists of operations, with what Linux itself makes of them.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import fc from "fast-check";
import { constants } from "../linux.ts";
import type { Operation } from "./operations.ts";

const { O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_NOFOLLOW, O_DIRECTORY, O_RDWR } = constants;

/** A volume acts as root does, and so has to be compared with root. */
export const CAN_ASK_LINUX = process.platform === "linux" && process.getuid?.() === 0;

const of = fc.constantFrom;
const often = (weight, arbitrary) => ({ weight, arbitrary });
const name = fc.oneof(often(30, of("a", "b", "c")), often(3, of("é\\x", "raw\udcff")), often(1, of(".", "n".repeat(256))));
const path = fc.oneof(
  often(20, name),
  often(
    14,
    fc.tuple(of("d", "e"), name).map((names) => names.join("/")),
  ),
  often(6, of("d", "e", "d/e")),
  often(
    4,
    fc.array(name, { minLength: 2, maxLength: 3 }).map((names) => names.join("/")),
  ),
  often(2, of("a/", "d/", "d/e/..", "d/../b")),
);
const shortPath = path.filter((each) => each.length < 256);
/** Kernels differ in which of two faults they report. So no name is too long, and no slash ends a target that may hold the source. */
const rename = fc
  .tuple(fc.constant("rename"), shortPath, shortPath, of(0, 0, 0, 0, 1, 2, 4, 5))
  .filter(([, from, to]) => !(from.includes("/") && to.endsWith("/")));
const mode = of(0o644, 0o755, 0o400, 0, 0o4755, 0o2755, 0o2644, 0o1777);
const slot = fc.nat(2);
const position = of(0, 0, 1, 5, 4095, 65_530, 70_000);
const flags = fc
  .tuple(fc.nat(2), of(0, 0, O_CREAT, O_CREAT, O_CREAT | O_EXCL, O_CREAT | O_TRUNC, O_TRUNC, O_APPEND, O_NOFOLLOW, O_DIRECTORY))
  .map(([access, rest]) => access | rest);
const xattr = of("user.a", "user.b", "user.a", "user.", "other.a");
const operation = (weight, kind, ...args) => often(weight, fc.tuple(fc.constant(kind), ...args));

const anyOperation = fc.oneof(
  ...["lstat", "stat", "readlink", "unlink", "rmdir", "listXattrs"].map((kind) => operation(2, kind, path)),
  operation(3, "mkdir", path, mode),
  operation(2, "mknod", path, of(0o10644, 0o20600, 0o60660, 0o140755, 0o100644), of(0x801, 0x10_0305)),
  // Every target leads down, so that ".." after it stays inside. The host would let it leave.
  operation(3, "symlink", of("a", "b", "d", "d/a", "d/e/"), path),
  operation(4, "link", path, path),
  often(8, rename),
  operation(2, "truncate", path, position),
  operation(2, "chmod", path, mode),
  operation(2, "chown", path, of(0, 1000), of(0, 77)),
  operation(2, "setTimes", path, of("1000000000123456789", "5", "-1500000000")),
  operation(3, "setXattr", path, xattr, of("", "value"), of(0, 0, 1, 2)),
  operation(2, "getXattr", path, xattr),
  operation(1, "removeXattr", path, xattr),
  operation(8, "open", slot, path, flags, mode),
  operation(1, "close", slot),
  operation(4, "read", slot, position, of(1, 20)),
  operation(5, "write", slot, position, of("x", "some more text")),
  operation(1, "ftruncate", slot, position),
  operation(3, "fstat", slot),
);

const START: Operation[] = [
  ["mkdir", "d", 0o755],
  ["mkdir", "d/e", 0o755],
  ["open", 0, "a", O_CREAT | O_RDWR, 0o644],
  ["write", 0, 0, "first"],
  ["open", 1, "d/b", O_CREAT | O_RDWR, 0o755],
];

export function randomScripts(seed: number, count: number): { operations: Operation[]; expected: unknown[] }[] {
  const scripts = fc
    .sample(fc.array(anyOperation, { minLength: 60, maxLength: 60 }), { seed, numRuns: count })
    .map((operations) => [...START, ...operations, ["tree"]] as Operation[]);
  const input = scripts.map((script) => JSON.stringify(script)).join("\n");
  const oracle = fileURLToPath(new URL("oracle.py", import.meta.url));
  const lines = execFileSync("python3", [oracle], { input, encoding: "utf8", maxBuffer: 2 ** 29 }).split("\n");
  return scripts.map((operations, index) => ({ operations, expected: JSON.parse(lines[index]) }));
}

/** Each result beside its operation, so that a difference explains itself. */
export function labelled(operations: Operation[], results: unknown[]) {
  return results.map((result, index) => [JSON.stringify(operations[index]), result]);
}
