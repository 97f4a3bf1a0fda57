import { expect, test } from "vitest";
import { parseNic, parsePublication, spellNic, spellPublication, withoutNicSecrets } from "./spec.ts";

test.each([
  [" NAT , Host, ", "nat,host"],
  ["nat,allow=192.168.1.77/24,allow = 10.1.2.3:80", "nat,allow=192.168.1.0/24,allow=10.1.2.3:80"],
  ["nat,allow=localhost:80,allow=10.0.2.2:81", "nat,allow=127.0.0.1:80,allow=127.0.0.1:81"],
  ["switch: My lab,mac=00-15-5D-01-02-03,ip=10.1.0.5", "switch:My lab,ip=10.1.0.5/24,mac=00:15:5d:01:02:03"],
  ["wisp:wss://Example.com", "wisp:wss://example.com/"],
])("the NIC %j is %j", (typed, spelled) => {
  expect([spellNic(parseNic(typed)), spellNic(parseNic(spelled))]).toEqual([spelled, spelled]);
});

test.each([
  ["user", "one of nat, switch:NAME"],
  ["switch", "needs a name"],
  ["nat:host", "behind commas"],
  ["nat,host=no", "endings of nat"],
  ["switch:a,host", "which are ,ip= ,mac="],
  ["nat,allow=010.0.0.1", "allow takes"],
  ["nat,allow=10.0.0.0/33", "allow takes"],
  ["switch:a,ip=10.1.0.255/24", "ip takes"],
  ["nat,mac=01:00:5e:00:00:01", "mac takes"],
  ["wisp:example.com", "URL of a Wisp server"],
])("the NIC %j is refused", (typed, cause) => expect(() => parseNic(typed)).toThrow(cause));

test("a Wisp server's secrets are not shown", () => {
  expect(withoutNicSecrets("wisp:wss://me:word@example.com/wisp/?token=1,mac=00:15:5d:01:02:03")).toBe(
    "wisp:wss://example.com/wisp/,mac=00:15:5d:01:02:03",
  );
});

test.each([
  ["2222:22", "127.0.0.1:2222:22"],
  ["8080", "127.0.0.1:8080:8080"],
  ["0.0.0.0:0:53/UDP", "0.0.0.0:0:53/udp"],
  ["localhost:1:2/tcp", "127.0.0.1:1:2"],
  ["[::1]:80:81", "[::1]:80:81"],
])("the published port %j is %j", (typed, spelled) => expect(spellPublication(parsePublication(typed))).toBe(spelled));

test.each(["", "22:0", "70000:22", "example.com:1:2", "127.0.0.1:22", "1:2:3", "22/sctp"])("the published port %j is refused", (typed) => {
  expect(() => parsePublication(typed)).toThrow(/port/);
});
