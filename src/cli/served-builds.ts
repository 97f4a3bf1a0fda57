import { BUILD_PARTS, buildId } from "../host/builds/builds.ts";
import { earlierFolders } from "../machine/guest-library.ts";
import type { GuestName } from "../guests/manifest.ts";

interface Routes {
  addText(path: string, text: string): void;
  addBytes(path: string, file: string): void;
}

/** Serves this computer's earlier builds of a guest, among which the page looks for the one that a snapshot or a kept root needs. */
export async function serveEarlierBuilds(routes: Routes, guest: GuestName): Promise<void> {
  const manifests: string[] = [];
  for (const { build, files } of await earlierFolders(guest)) {
    const folder = `earlier/${buildId(build)}`;
    if (manifests.includes(`${folder}/manifest.json`)) continue;
    manifests.push(`${folder}/manifest.json`);
    routes.addText(`/guest/${guest}/${folder}/manifest.json`, JSON.stringify(build));
    for (const part of BUILD_PARTS) routes.addBytes(`/guest/${guest}/${folder}/${build[part].file}`, String(files[part]));
  }
  routes.addText(`/guest/${guest}/earlier.json`, JSON.stringify(manifests));
}
