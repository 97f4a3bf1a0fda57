import { create } from "@bufbuild/protobuf";
import { storage } from "../../devices/storage/module.ts";
import type { ImageSink } from "../../disk/convert/writer.ts";
import { writtenLevel } from "../../disk/disk.ts";
import { MAX_DATA } from "../../state/data.ts";
import { copySectors } from "../../state/disk-copy.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { IMAGE_SECTORS } from "../../state/snapshot-format.ts";
import { SnapshotWriter } from "../../state/snapshot-writer.ts";
import { type State, Writes, WrittenFilesSchema } from "../../state/snapshot_pb.ts";
import { Capture, type Original } from "./capture.ts";
import { grantsFor } from "./grants.ts";
import { describeMachine } from "./saved-config.ts";
import { saveCrash } from "./saved-crash.ts";
import { saveIdentity, writesOf, writesToFile } from "./saved-drive.ts";
import { carriedFiles } from "./saved-guest.ts";

async function writeAttachment(writer: SnapshotWriter, attachment: number, file: Attachment): Promise<void> {
  if (!(file instanceof Blob || file instanceof Uint8Array)) throw new TypeError("a snapshot cannot hold a folder");
  const size = file instanceof Blob ? file.size : file.length;
  // The loop runs at least once, so that even an empty file gets a record.
  for (let at = 0; at === 0 || at < size; at += MAX_DATA) {
    const data =
      file instanceof Blob ? new Uint8Array(await file.slice(at, at + MAX_DATA).arrayBuffer()) : file.subarray(at, at + MAX_DATA);
    await writer.write({ case: "filePart", value: { attachment, data } });
  }
}

/** Copies what each drive holds above its base. A file's identity is noted too, so that a restore can tell at once that it is unchanged. */
async function writeDrives(writer: SnapshotWriter, { drives, packer }: Capture, state: State): Promise<void> {
  for (const { number, disk } of drives) {
    if (!disk) continue;
    await disk.flush();
    await writer.writeDrive(number, disk.readOnly ? [] : copySectors(number, writtenLevel(disk), packer));
    if (writesToFile(writesOf(disk))) state.written[number] = create(WrittenFilesSchema, { files: saveIdentity(await disk.identity()) });
  }
}

/** Writes a snapshot. The guest is paused meanwhile, and then goes on as it was. `place` is the path that the snapshot will have. */
export async function saveSnapshot(original: Original, sink: ImageSink, place?: string): Promise<void> {
  const guestFiles = await carriedFiles(original.blueprint.boot.guest);
  const drives = original.hardware.need(storage);
  const write = async (): Promise<void> => {
    const { halt } = original;
    // The drives of a guest that has crashed may have let go of their files.
    if (halt) await drives.reclaim();
    const capture = new Capture(original, "snapshot");
    try {
      const { header, attachments } = await describeMachine(original.blueprint, capture, false);
      if (header.drives.some(({ writes }) => writes === Writes.IMAGE)) header.requiredFeatures.push(IMAGE_SECTORS);
      const disks = capture.drives.map(({ config, number }) => ({ ...config, lun: number }));
      header.grants = grantsFor(
        { ...original.blueprint.settings, disks, net: capture.nics, hasBuiltGuest: header.boot.case === "guest" },
        place,
      );
      const writer = new SnapshotWriter(sink);
      await writer.begin(header);
      for (const [index, file] of attachments.entries()) await writeAttachment(writer, index, file);
      await writer.writeGuestFiles(guestFiles);
      capture.collect();
      await writer.writeChunks(capture.pages.take(capture.packer));
      await capture.finish(async ({ changes, state }) => {
        for (const body of changes) await writer.write(body);
        await writeDrives(writer, capture, state);
        await writer.finish({ ...state, crash: halt && saveCrash(halt) });
      });
    } finally {
      capture.close();
      if (halt) await drives.flush();
    }
  };
  return original.whilePaused(write, { orCrashed: true });
}
