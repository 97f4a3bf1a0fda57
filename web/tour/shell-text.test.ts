import { expect, test } from "vitest";
import { findPrompt, hasEcho, plainText } from "./shell-text.ts";

test.for([
  ["bin\r\ntabvisor:~# ", "bin\r\n"],
  ["no line breaktabvisor:~# ", "no line break"],
  ["tabvisor: a name\r\ntabvisor:/my folder# ", "tabvisor: a name\r\n"],
  ["done\r\ntabvisor:~# [ 4.2] sd 0:0:0:1: Attached\r\n", "done\r\n"],
  ["in another shell\r\n/ # ", "in another shell\r\n"],
  ["red\r\n\x1b[?2004h\x1b]0;tabvisor: ~\x07\x1b[01;32mtabvisor\x1b[00m:~$ ", "red\r\n"],
  ["C# is a language\r\n", undefined],
  ["tabvisor: costs 5$ a month\r\n", undefined],
])("a command's output ends at the prompt: %j", ([output, before]) => {
  const text = plainText(output);
  const prompt = findPrompt(text, "tabvisor:");
  expect(prompt && text.slice(0, prompt.index)).toBe(before);
});

test("the first prompt gives the stem of later ones", () => {
  expect(findPrompt("Linux #1 SMP\r\nroot@box:~# [ 3.0] late\r\n", undefined)).toEqual({ index: 14, stem: "root@box:" });
  expect(findPrompt("Linux #1 SMP\r\n", undefined)).toBeUndefined();
});

test("an echo may be wrapped, and may have ? for what the shell cannot show", () => {
  expect(hasEcho("echo пр \rивет 😀", "echo привет 😀")).toBe(true);
  expect(hasEcho("echo ?????? ?", "echo привет 😀")).toBe(true);
  expect(hasEcho("echo при", "echo привет")).toBe(false);
  expect(hasEcho("ech?", "echo")).toBe(false);
});
