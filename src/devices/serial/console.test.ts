import { expect, test } from "vitest";
import { SerialConsole } from "./console.ts";

function setUp() {
  const console = new SerialConsole({ write: async () => {}, resize() {} });
  return { console, print: (text) => console.receive(Buffer.from(text)) };
}

test("output counts once, whether it came before the wait or after", async () => {
  const { console, print } = setUp();
  await print("n=1\r\nn=");
  expect((await console.waitFor(/^n=(\d)/m))[1]).toBe("1");
  const next = console.waitFor(/^n=(\d)/m);
  await print("2\r\n");
  expect((await next)[1]).toBe("2");
});

test("a string is not a pattern, and a character may arrive in pieces", async () => {
  const { console } = setUp();
  const found = console.waitFor("(€.)");
  for (const byte of Buffer.from("€x (€.)")) await console.receive(Uint8Array.of(byte));
  expect((await found).index).toBe(3);
});

test("a wait outlasts the scrollback, which stays bounded", async () => {
  const { console, print } = setUp();
  const found = console.waitFor("end");
  for (let i = 0; i < 5; i++) await print("x".repeat(1_000_000));
  await print("end");
  expect((await found)[0]).toBe("end");
  expect(console.text.length).toBe(2 ** 20);
});

test("a wait ends with its signal, or with the guest", async () => {
  const { console } = setUp();
  await expect(console.waitFor("x", { signal: AbortSignal.timeout(1) })).rejects.toMatchObject({ name: "TimeoutError" });
  const waiting = console.waitFor("x");
  console.setEnded(new Error("crashed"));
  await expect(waiting).rejects.toThrow("crashed");
});
