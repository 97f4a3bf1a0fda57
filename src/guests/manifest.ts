import * as z from "zod";

export const GUEST_NAMES = ["default", "debian", "desktop", "mshv"] as const;
export type GuestName = (typeof GUEST_NAMES)[number];

/** An NVRAM file with Secure Boot's usual keys. It lies beside the default guest's manifest. */
export const TEMPLATE_FILE = "microsoft.nvram";
/** These two programs lie beside the default guest too, for a user's own image. */
export const AGENT_FILE = "tabvisor-agent";
export const MOUNT_SHARES_FILE = "tabvisor-mount-shares";

const GuestFile = z.object({
  /** A plain name, so that a manifest cannot point outside its own folder. */
  file: z.string().regex(/^\w[\w.-]*$/),
  size: z.int().nonnegative(),
  sha256: z.string().regex(/^[0-9a-f]{64}$/),
});
export type GuestFile = z.infer<typeof GuestFile>;

/**
 * A build with this version is copied or retained by the snapshots and kept roots that use it. The first release's manifests have no
 * version.
 */
export const MANIFEST_VERSION = 2;

/** Places on the Secure Boot disk: where the kernel and the initrd go, and a byte of the first loader. */
const DemoOffsets = z.object({ kernel: z.int().nonnegative(), initrd: z.int().nonnegative(), loader: z.int().nonnegative() });
export type DemoOffsets = z.infer<typeof DemoOffsets>;

/** The content of `build/guest/NAME/manifest.json`. The files that it names lie beside it. */
export const GuestManifest = z.object({
  version: z.int().optional(),
  name: z.enum(GUEST_NAMES),
  /** What `uname -r` prints. */
  kernelRelease: z.string(),
  /** Debian's bzImage, unchanged. The mshv guest's is compiled from Debian's source. */
  kernel: GuestFile,
  initrd: GuestFile,
  /** A qcow2 image of an ext4 file system. It is the disk at LUN 0, under a layer that takes the writes. */
  root: GuestFile,
  /** Only the default guest has this. The disk is a gzipped GPT image with shim and GRUB. */
  secureBoot: z.object({ disk: GuestFile, offsets: DemoOffsets }).optional(),
  cmdline: z.string(),
  packages: z.array(z.object({ name: z.string(), version: z.string(), licenses: z.array(z.string()) })),
});
export type GuestManifest = z.infer<typeof GuestManifest>;

/** The part of a manifest that a machine boots from. */
export const GuestBuild = GuestManifest.omit({ secureBoot: true, packages: true });
export type GuestBuild = z.infer<typeof GuestBuild>;

/** What a machine knows of its build. A root image that was found by itself has no kernel, initrd or command line. */
export const KnownBuild = GuestBuild.partial({ kernel: true, initrd: true, root: true, cmdline: true });
export type KnownBuild = z.infer<typeof KnownBuild>;
