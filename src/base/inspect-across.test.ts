import { expect, test } from "vitest";
import { Elsewhere, Mutable, query, queryAcross, tagged, updateAcross } from "./inspect.ts";

const linkTo = (root) =>
  new Elsewhere({
    query: (path, options) => queryAcross(root, path, options),
    update: (path, value) => updateAcross(root, path, value),
  });
const stuck = new Elsewhere({ query: () => new Promise(() => {}), update: () => new Promise(() => {}) });

function settings() {
  const values = { depth: 8, mode: "fast", on: false };
  const node = {
    depth: Mutable.integer(
      1,
      256,
      () => values.depth,
      (value) => (values.depth = value),
    ),
    mode: Mutable.choice(
      ["fast", "safe"],
      () => values.mode,
      (value) => (values.mode = value),
    ),
    on: Mutable.flag(
      () => values.on,
      (value) => (values.on = value),
    ),
    fixed: tagged("file", { size: 1 }),
  };
  return { values, node };
}

test("a path and a depth carry on into another worker", async () => {
  const root = { here: 1, there: linkTo({ a: { b: { c: 3 } } }) };
  expect(await queryAcross(root, "")).toEqual({ here: 1, there: { a: { b: { c: 3 } } } });
  expect(await queryAcross(root, "", { depth: 2 })).toEqual({ here: 1, there: { a: "…" } });
  expect(await queryAcross(root, "there/a/b/c")).toBe(3);
  await expect(queryAcross(root, "there/x")).rejects.toThrow('has no "x"');
});

test("a stuck worker shows as unresolved, and hides nothing else", async () => {
  const root = { here: 1, outer: linkTo({ fine: 2, inner: stuck }) };
  const unresolved = { unresolved: expect.stringContaining("did not answer") };
  expect(await queryAcross(root, "", { timeout: 40 })).toEqual({ here: 1, outer: { fine: 2, inner: unresolved } });
  expect(await queryAcross(root, "outer/inner/deep", { timeout: 40 })).toEqual(unresolved);
});

test("a mutable field shows as its value, unless it is to be marked", async () => {
  const { node } = settings();
  expect(query(node, "", 1)).toEqual({ depth: 8, mode: "fast", on: false, fixed: "…" });
  expect(await queryAcross(node, "mode", { markMutable: true })).toEqual({ mutable: true, value: "fast", choices: ["fast", "safe"] });
});

test("an update is checked, and reaches another worker", async () => {
  const { values, node } = settings();
  const root = { there: linkTo(node) };
  expect(await updateAcross(root, "there/depth", "0x20")).toBe(32);
  expect(await updateAcross(root, "there/on", true)).toBe(true);
  for (const bad of [0, 257, 1.5, "", "1e2", "ten"]) {
    await expect(updateAcross(root, "there/depth", bad)).rejects.toThrow("depth must be a whole number from 1 to 256");
  }
  await expect(updateAcross(root, "there/mode", "slow")).rejects.toThrow("must be one of fast, safe");
  await expect(updateAcross(root, "there/fixed/file/size", 2)).rejects.toThrow("not a field that can be changed");
  expect(values).toEqual({ depth: 32, mode: "fast", on: true });
});
