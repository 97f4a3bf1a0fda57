import { expect, test } from "vitest";
import links from "../test/fixtures/links-version-1.json";
import { readLink, writeLink } from "./link.ts";

const read = (link) => readLink(new URLSearchParams(link));

test.for(Object.entries(links))("a link of version 1 opens, and is written back: %s", ([link, options]) => {
  expect(read(link)).toEqual(options);
  const query = new URLSearchParams("panel=memory&memory=3G");
  writeLink(query, options);
  expect([query.get("v"), query.get("panel"), readLink(query)]).toEqual(["1", "memory", options]);
});

test("a link of another version is refused", () => {
  expect(() => read("v=2&memory=1G")).toThrow("version 2");
});

test("the default machine has an empty link", () => {
  const query = new URLSearchParams("v=1&memory=1G");
  writeLink(query, { trace: false });
  expect(query.size).toBe(0);
});
