import { expect, test } from "vitest";
import { formatEntry, Log } from "./log.ts";

test("a flood is cut short and counted, and hides neither an error nor another part", () => {
  let now = 0;
  const log = new Log(() => now);
  for (let count = 0; count < 100; count++) log.logger("vmbus").warn("bad packet");
  log.logger("vmbus").error("closed");
  log.logger("scsi").warn("bad command");
  now += 5000;
  log.logger("vmbus").warn("again");
  expect(log.entries.slice(19).map(formatEntry)).toEqual([
    "warn vmbus: bad packet",
    "error vmbus: closed",
    "warn scsi: bad command",
    "warn vmbus: 80 messages were suppressed",
    "warn vmbus: again",
  ]);
});

test("entries are single short lines, at the chosen level, and only the latest are kept", () => {
  let now = 0;
  const log = new Log(() => (now += 5000));
  const logger = log.logger("part");
  logger.debug("unseen");
  logger.info(`a\r\n\x1b[2Jb${"c".repeat(1000)}`);
  expect(log.entries.map(({ message }) => message)).toEqual([expect.stringMatching(/^a \[2Jbc{1,500}$/)]);
  for (let count = 0; count < 1000; count++) logger.info(String(count));
  expect(log.entries).toHaveLength(256);
  expect(log.entries.at(-1).message).toBe("999");
});
