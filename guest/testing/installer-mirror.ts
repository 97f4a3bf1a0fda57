// A Debian mirror on the loopback for Debian's installer. It passes on the files of the builder's own mirror.
//
// That one may be a cache, whose index of the installer's components is older than its Release file, and lists files that have gone. So
// the components have a suite of their own here, with a throw-away key. Those that change with a point release are cut out of the ordinary
// packages. All that is installed on the disk comes from the suite that Debian has signed.

import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { createMessage, sign } from "openpgp";
import { onTestFinished } from "vitest";
import { RELEASE } from "../apt/archive.ts";
import { download } from "../apt/download.ts";
import { sha256 } from "../cache.ts";
import { archive, fileOfPackage, findPackage } from "./installer.ts";
import { MIRROR_KEY, scratchFolder } from "./mirror.ts";

const SUITE = "components";
const INDEX = "main/debian-installer/binary-amd64/Packages";
const MODULES = "hv_storvsc sr_mod cdrom isofs ext4 jbd2 crc16 crc32c_generic md-mod dm-mod fat vfat nls_cp437 nls_ascii nls_utf8 efivarfs";
/** Each of these components is made from ordinary packages. One with none is not needed for a disk with ext4. */
const REMADE = {
  "e2fsprogs-udeb": ["e2fsprogs", "libext2fs2t64", "libcom-err2"],
  "libmount1-udeb": ["libmount1"],
  "ntfs-3g-udeb": [],
  "xfsprogs-udeb": [],
};

const PACK = `
mkdir -p tree/DEBIAN
printf %s "$CONTROL" > tree/DEBIAN/control
set -f
for deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x -C tree --wildcards $FILES; done
dpkg-deb -Zgzip --root-owner-group -b tree component.udeb`;

async function component(name: string, packages: string[], { files = ["./*"], fields = "" } = {}) {
  const control = `Package: ${name}\nVersion: 1\nArchitecture: amd64\nMaintainer: none\nDescription: ${name}\n${fields}`;
  const debs = await Promise.all(packages.map(async (each) => archive.fetch(await findPackage(each))));
  const [cwd, env] = [scratchFolder(), { ...process.env, CONTROL: control, FILES: files.join(" ") }];
  execFileSync("sh", ["-ec", PACK, "sh", ...debs], { cwd, env, stdio: "pipe" });
  const [path, file] = [`pool/${name}.udeb`, readFileSync(join(cwd, "component.udeb"))];
  return { path, file, stanza: `${control}Filename: ${path}\nSize: ${file.length}\nSHA256: ${sha256(file)}` };
}

/** The drivers for the disk, from the package of the very kernel that the installer runs. */
async function modulesComponent() {
  const kernel = await fileOfPackage(
    "debian-installer-13-netboot-amd64",
    "usr/lib/debian-installer/images/13/amd64/text/debian-installer/amd64/linux",
  );
  const [release] = /^\S+/.exec(kernel.toString("latin1", 0x200 + kernel.readUInt16LE(0x20e)));
  return component(`disk-modules-${release}-di`, [`linux-image-${release}`], {
    files: MODULES.split(" ").map((name) => `*/${name}.ko.xz`),
    fields: `Kernel-Version: ${release}\nPriority: standard\nProvides: scsi-modules, ext4-modules, md-modules, fat-modules, efi-modules\n`,
  });
}

async function componentSuite(debiansIndex: string): Promise<[path: string, file: string | Buffer][]> {
  const made = [await modulesComponent()];
  for (const [name, packages] of Object.entries(REMADE)) if (packages.length > 0) made.push(await component(name, packages));
  const kept = debiansIndex
    .trim()
    .split("\n\n")
    .filter((stanza) => !stanza.includes("\nKernel-Version: ") && !(/^Package: (.*)/.exec(stanza)[1] in REMADE));
  const index = Buffer.from(`${[...kept, ...made.map(({ stanza }) => stanza)].join("\n\n")}\n`);
  const release = Buffer.from(`Codename: ${SUITE}\nComponents: main\nSHA256:\n ${sha256(index)} ${index.length} ${INDEX}\n`);
  const signature = await sign({ message: await createMessage({ binary: release }), signingKeys: MIRROR_KEY, detached: true });
  return [
    [`dists/${SUITE}/Release`, release],
    [`dists/${SUITE}/Release.gpg`, signature],
    [`dists/${SUITE}/${INDEX}`, index],
    ...made.map(({ path, file }): [string, Buffer] => [path, file]),
  ];
}

/** The mirror ends with the test. The installer must trust `key`, and take its components from `componentSuite`. */
export async function serveArchive() {
  const [{ mirror }] = await archive.suites();
  const get = (path: string) => download(`${mirror.url}/${path}`, archive.config);
  const inRelease = await get(`dists/${RELEASE}/InRelease`);
  // A cache may have a Release file and a signature of different ages, so both are cut out of InRelease.
  const [, release, signature] = /\n\n([^]*)\n(-----BEGIN PGP SIGNATURE[^]*)/.exec(String(inRelease));
  const debiansIndex = execFileSync("xz", ["-d"], { input: await get(`dists/${RELEASE}/${INDEX}.xz`), encoding: "utf8" });
  const known = new Map([
    [`dists/${RELEASE}/InRelease`, inRelease],
    [`dists/${RELEASE}/Release`, release],
    [`dists/${RELEASE}/Release.gpg`, signature],
    ...(await componentSuite(debiansIndex)),
  ]);
  const server = createServer(({ url = "" }, response) => {
    const path = url.replace(/^\/+/, "");
    if (!/^(dists|pool)\//.test(path) || path.includes("..")) return void response.writeHead(404).end();
    Promise.resolve(known.get(path) ?? get(path)).then(
      (file) => response.end(file),
      () => response.writeHead(404).end(),
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return { port: (server.address() as AddressInfo).port, componentSuite: SUITE, key: Buffer.from(MIRROR_KEY.toPublic().write()) };
}
