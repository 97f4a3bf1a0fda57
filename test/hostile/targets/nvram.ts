// Variable writes, NVRAM files, saved stores and images, each a mutation of one that is in order.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { crc32 } from "../../../src/base/crc32.ts";
import { describeVariable } from "../../../src/firmware/nvram/describe.ts";
import { decodeNvramFile } from "../../../src/firmware/nvram/file-format.ts";
import { Nvram } from "../../../src/firmware/nvram/variable-services.ts";
import { EfiStatus, KEY_VENDORS } from "../../../src/firmware/nvram/protocol.ts";
import {
  certificates,
  hashes,
  keyVariable,
  makeSigner,
  signedUpdate,
  signImage,
  unsignedImage,
} from "../../../src/firmware/nvram/testing/signing.ts";
import { verifyImage } from "../../../src/firmware/nvram/verify-image.ts";
import { mutate, nearly, structuredOffsets } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const FILE_HEADER_SIZE = 20;

/** With its size and checksum made right, so that what they guard is reached. */
function resealed(file: Uint8Array): Uint8Array {
  if (file.length < FILE_HEADER_SIZE) return file;
  const view = new DataView(file.buffer, file.byteOffset);
  view.setUint32(12, file.length - FILE_HEADER_SIZE, true);
  view.setUint32(16, crc32(file.subarray(FILE_HEADER_SIZE)), true);
  return file;
}

export default {
  cases: 25_000,
  reaches: ["file accepted", "file refused", "state refused", "write accepted", "write refused", "signed refused", "image refused"],
  prepare() {
    const file = new Uint8Array(readFileSync(new URL("../../../src/firmware/nvram/testing/version-1.nvram", import.meta.url)));
    const variables = decodeNvramFile(file, "fixture");
    const state = new Nvram({ variables }).save();
    const signer = makeSigner("Signer");
    const db = keyVariable("db", [...hashes(3, 4), ...certificates(signer)]);
    const [update, setupUpdate] = [signedUpdate(signer, db, 2), signedUpdate(undefined, db, 2)];
    const image = signImage(unsignedImage(), signer);
    const imageOffsets = structuredOffsets(image.subarray(0, 0x200));

    return async (random, tally) => {
      const kind = random.pick(["file", "file", "state", "state", "write", "write", "write", "write", "signed", "image"]);
      if (kind === "file")
        return tally(`file ${await attempt(() => decodeNvramFile(resealed(mutate(random, file)), "file").map(describeVariable))}`);
      if (kind === "state") return tally(`state ${await attempt(() => new Nvram().restore(mutate(random, state)))}`);
      if (kind === "image") {
        const { allowed } = await verifyImage(mutate(random, image, random.oneIn(2) ? imageOffsets : undefined), {
          db: certificates(signer),
          dbx: [],
        });
        return tally(`image ${allowed ? "accepted" : "refused"}`);
      }

      const nvram = new Nvram({ variables: kind === "signed" ? [...variables, keyVariable("PK", certificates(signer))] : variables });
      nvram.prepareForBoot();
      if (random.oneIn(2)) nvram.exitBootServices();
      const before = nvram.list();
      const target = kind === "signed" ? { ...db, data: update } : random.pick([...before, { ...db, data: setupUpdate }]);
      const data = mutate(random, target.data);
      const attributes = nearly(random, target.attributes | (random.oneIn(4) ? 0x40 : 0), 6, 8);
      const { status, reason } = await nvram.setVariable(target.name, target.vendor, attributes, nearly(random, data.length), data);
      if (status !== EfiStatus.SUCCESS) {
        assert.ok(reason);
        assert.deepEqual(nvram.list(), before);
      } else if (kind === "signed") assert.deepEqual(nvram.find("db", KEY_VENDORS.db)?.data, db.data);
      else nvram.list().forEach(describeVariable);
      tally(`${kind} ${status === EfiStatus.SUCCESS ? "accepted" : "refused"}`);
    };
  },
} satisfies Target;
