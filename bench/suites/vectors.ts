import { RUN_SCRIPT, vectorPrograms } from "../../guest/testing/vector-programs.ts";
import { SUBJECT_NAMES } from "../subject.ts";
import { geometricMean, type Suite } from "../suite.ts";
import { benchFile, ratiosToQemu, timeWorkloads } from "./scripted.ts";

const DIGESTS = { matrix: "9229647a", video: "62c2499d", "aes-gcm": "c0710d6b" };

/** Programs that use AVX2, FMA and AES, from a disk of their own. QEMU gets every feature that it has. */
export const vectors: Suite = {
  name: "vectors",
  guest: "default",
  subjects: SUBJECT_NAMES,
  workloads: Object.keys(DIGESTS),

  async measure(turn) {
    const { folder, image } = await vectorPrograms();
    const shell = await turn.boot({ disks: [`${image},ro`] }, { qemuCpu: "max" });
    const root = turn.subject === "host" ? folder : "/programs";
    if (turn.subject !== "host") await shell.run(`mkdir ${root} && mount -r /dev/sdb ${root} && cd /tmp`);
    await shell.put("run", RUN_SCRIPT);
    await shell.put("vectors.sh", benchFile("programs/vectors.sh"));
    await timeWorkloads(turn, shell, `sh vectors.sh ${root}`, DIGESTS);
  },

  targets(median, subject) {
    return [{ what: "geometric mean against QEMU", value: geometricMean(ratiosToQemu(median, subject, this.workloads)), atMost: 0.7 }];
  },
};
