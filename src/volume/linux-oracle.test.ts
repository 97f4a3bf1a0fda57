import { beforeAll, describe, expect, test } from "vitest";
import { openVolume } from "../volume.ts";
import { decodeMessage, encodeMessage } from "./http.ts";
import { remoteVolume, VolumeServer } from "./remote.ts";
import { runOperations } from "./testing/operations.ts";
import { CAN_ASK_LINUX, labelled, randomScripts } from "./testing/scripts.ts";
import { handleVolume, scratchShare } from "./testing/volumes.ts";
import { needs } from "../../test/support/needs.ts";

const BACK_ENDS = {
  memory: () => openVolume("mem:"),
  "a host folder": () => openVolume(scratchShare().folder),
  "a browser's folder": () => handleVolume(),
  async "a served volume"() {
    const server = new VolumeServer(await openVolume("mem:"));
    const carry = (message) => decodeMessage(encodeMessage(message));
    return remoteVolume(async (call) => carry(await server.answer(carry(call))), false);
  },
};

const ORACLE = needs(CAN_ASK_LINUX, "only root on Linux can give the results to compare with");

describe("random operations have the results and errors that they have on Linux", ORACLE, () => {
  let scripts;
  beforeAll(() => void (scripts = randomScripts(11, Number(process.env.TABVISOR_VOLUME_RUNS ?? 60))));

  test.each(Object.keys(BACK_ENDS))("%s", async (name) => {
    for (const { operations, expected } of scripts) {
      const volume = await BACK_ENDS[name]();
      expect(labelled(operations, await runOperations(volume, operations))).toEqual(labelled(operations, expected));
      await volume.close();
    }
  });
});
