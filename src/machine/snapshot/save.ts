import { create } from "@bufbuild/protobuf";
import type { ImageSink } from "../../disk/convert/writer.ts";
import { MAX_DATA } from "../../state/data.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { SnapshotWriter } from "../../state/snapshot-writer.ts";
import { type State, Writes, WrittenFilesSchema } from "../../state/snapshot_pb.ts";
import type { Drive } from "../drive.ts";
import { Capture, type Original } from "./capture.ts";
import { describeMachine } from "./saved-config.ts";
import { saveIdentity, writesOf } from "./saved-drive.ts";
import { carriedFiles } from "./saved-guest.ts";

async function writeAttachment(writer: SnapshotWriter, attachment: number, file: Attachment): Promise<void> {
  if (!(file instanceof Blob || file instanceof Uint8Array)) throw new TypeError("a snapshot cannot hold a folder");
  const size = file instanceof Blob ? file.size : file.length;
  // Even an empty file has a part.
  for (let at = 0; at === 0 || at < size; at += MAX_DATA) {
    const data = file instanceof Blob ? new Uint8Array(await file.slice(at, at + MAX_DATA).arrayBuffer()) : file.subarray(at, at + MAX_DATA);
    await writer.write({ case: "filePart", value: { attachment, data } });
  }
}

/** The snapshot counts on what is in these files, so it must be safe there. */
async function nameWrittenFiles(drives: readonly Drive[], state: State): Promise<void> {
  for (const { number, disk } of drives) {
    if (!disk || (writesOf(disk) !== Writes.LAYER && writesOf(disk) !== Writes.IMAGE)) continue;
    await disk.flush();
    state.written[number] = create(WrittenFilesSchema, { files: saveIdentity(await disk.identity()) });
  }
}

/** The guest is paused meanwhile, and then goes on as it was. */
export async function saveSnapshot(original: Original, sink: ImageSink): Promise<void> {
  const guestFiles = await carriedFiles(original.config.guestFiles);
  return original.whilePaused(async () => {
    const capture = new Capture(original, "snapshot");
    try {
      const { header, attachments } = await describeMachine(original.config, capture.drives, false);
      const writer = new SnapshotWriter(sink);
      await writer.begin(header);
      for (const [index, file] of attachments.entries()) await writeAttachment(writer, index, file);
      await writer.writeGuestFiles(guestFiles);
      capture.collect();
      await writer.writeChunks(capture.pages.take(capture.packer));
      for (const body of capture.changes()) await writer.write(body);
      await capture.finish(async ({ changes, state }) => {
        await nameWrittenFiles(capture.drives, state);
        for (const body of changes) await writer.write(body);
        await writer.finish(state);
      });
    } finally {
      capture.close();
    }
  });
}
