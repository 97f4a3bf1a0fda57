import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { fetchOver } from "./client.ts";

/** Each answer comes one byte at a time. */
function fetchFrom(answers: (string | Buffer)[], init: RequestInit = {}) {
  const asked: string[] = [];
  const connect = async () => {
    const number = asked.push("") - 1;
    const readable = ReadableStream.from([...Buffer.from(answers[number])].map((byte) => Uint8Array.of(byte)));
    return { readable, writable: new WritableStream({ write: (bytes) => void (asked[number] += Buffer.from(bytes)) }), close() {} };
  };
  return Object.assign(fetchOver(connect, new Request("http://guest/a?b", init)), { asked });
}

test.each([
  "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello and more",
  "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\nA: b\r\n\r\n",
  "HTTP/1.0 200\n\nhello",
  Buffer.concat([Buffer.from("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n"), gzipSync("hello")]),
])("a body is read from %#", async (answer) => expect(await (await fetchFrom([answer])).text()).toBe("hello"));

test("an answer that is cut short, or is no HTTP, is an error", async () => {
  await expect((await fetchFrom(["HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhe"])).text()).rejects.toThrow("in the middle");
  await expect(fetchFrom(["SSH-2.0-OpenSSH\r\n"])).rejects.toThrow("is not HTTP");
});

test("a redirect is followed within the guest, and handed back if it leads elsewhere", async () => {
  const fetching = fetchFrom(["HTTP/1.1 303 See\r\nLocation: /c\r\n\r\n", "HTTP/1.1 302 Found\r\nLocation: http://example.com/\r\n\r\n"], {
    method: "POST",
    body: "data",
  });
  expect(await fetching).toMatchObject({ status: 302, url: "http://guest/c", redirected: true });
  expect(fetching.asked).toEqual([
    expect.stringMatching(/^POST \/a\?b HTTP.*content-length: 4.*\r\n\r\ndata$/s),
    expect.stringMatching(/^GET \/c .*\r\n\r\n$/s),
  ]);
});
