// Where a host keeps the builds of a guest that are no longer installed. Import "#builds": package.json picks the file.
import type { ImageFile } from "../../disk/spec.ts";

/** The files that make up a build of a guest. */
export const BUILD_PARTS = ["kernel", "initrd", "root"] as const;
export type BuildPart = (typeof BUILD_PARTS)[number];

export interface BuildFile {
  file: string;
  size: number;
  sha256: string;
}

/** What a store needs to know of a manifest. */
export type BuildManifest = Record<BuildPart, BuildFile> & { name: string };

/** A manifest that has not been checked yet, and the way to the files that it names. */
export interface StoredBuild {
  manifest: unknown;
  locate(file: BuildFile): Promise<ImageFile | undefined>;
}

export interface BuildStore {
  /** The folder of the retained builds, on a host that has folders. */
  folder(): string | undefined;
  /** The retained builds and those in any cache. `beside` is the location of a root image, whose folder is tried first. */
  list(guest: string, beside?: string): Promise<StoredBuild[]>;
  /** Keeps a build until the user deletes it. A build that is retained already costs nothing. */
  retain(manifest: BuildManifest, files: Record<BuildPart, ImageFile>): Promise<void>;
  /** The root images that have no manifest: those beside kept roots, and the retained ones. A host with folders looks beside `near`. */
  baseImages(near: readonly string[]): Promise<ImageFile[]>;
  /** Keeps a root image that has no manifest. */
  retainImage(image: ImageFile, sha256: string): Promise<void>;
}

/** A name that no other build has. */
export function buildId(manifest: BuildManifest): string {
  return [manifest.name, ...BUILD_PARTS.map((part) => manifest[part].sha256.slice(0, 12))].join("-");
}
