// Gets the machine's command line to whichever kernel boots. An image takes it as its load options, so it reaches every kernel that is
// started through StartImage. GRUB and shim load a kernel by themselves, and then the firmware can only say that it has not arrived.

import { KiB, PAGE_SIZE } from "../../base/size.ts";
import { SETUP_MAGIC, SETUP_MAGIC_OFFSET } from "../../loader/linux-protocol.ts";
import type { Firmware } from "./firmware.ts";
import { LoadedImage } from "./loaded-image.ts";
import { sectionsOf } from "./pe.ts";
import { GIVEN_KERNEL } from "./protocols/direct-boot.ts";
import type { Saved } from "./saved.ts";
import type { Image as ImageMessage } from "./state_pb.ts";
import { decodeUcs2, encodeUcs2 } from "./text.ts";

type Image = Saved<ImageMessage>;

/** No kernel takes a longer command line. */
const MAX_TEXT_SIZE = 16 * KiB;
/** The loaders that have no use for a kernel's command line, by the names in their SBAT sections. shim would take it for a file's name. */
const LOADERS = /^(shim|grub|systemd-boot),/m;

/** Returns the address of the options, which the caller may free once the image has ended. */
export function setLoadOptions(fw: Firmware, { protocol }: Image, options: Uint8Array): number {
  const address = fw.store(options);
  fw.space.setPointer(protocol + LoadedImage.offsets.options, address);
  fw.space.setPointer(protocol + LoadedImage.offsets.optionsSize, options.length);
  return address;
}

function optionsOf({ space }: Firmware, { protocol }: Image): string {
  const { options, optionsSize } = space.get(protocol, LoadedImage);
  // The size has 32 bits, and padding follows it.
  return options ? decodeUcs2(space.read(options, Math.min(optionsSize >>> 0, MAX_TEXT_SIZE))) : "";
}

/** What a loaded image is, and the command line that it holds, if it is a unified kernel image. */
function identify({ space }: Firmware, { base, size }: Image): { kind: "kernel" | "loader" | "other"; embedded: string } {
  const text = (at: number, length: number): string =>
    new TextDecoder().decode(space.read(base + Math.min(at, size), Math.max(0, Math.min(length, size - at, MAX_TEXT_SIZE))));
  const sections = new Map(sectionsOf(space.read(base, Math.min(size, PAGE_SIZE))).map((section) => [section.name, section]));
  const content = (name: string): string => text(sections.get(name)?.address ?? 0, sections.get(name)?.size ?? 0).replace(/\0.*/s, "");
  const isKernel = sections.has(".linux") || text(SETUP_MAGIC_OFFSET, SETUP_MAGIC.length) === SETUP_MAGIC;
  // GRUB keeps its modules in a section of that name, and has SBAT data only if it is to be signed.
  const isLoader = sections.has("mods") || LOADERS.test(content(".sbat"));
  return { kind: isKernel ? "kernel" : isLoader ? "loader" : "other", embedded: content(".cmdline").trim() };
}

/** If the machine was given a kernel, the command line is that kernel's alone. */
async function commandLine({ host, candidates }: Firmware): Promise<{ cmdline: string; isForGivenKernel: boolean }> {
  const { kernel, cmdline } = await host.directBoot();
  const isForGivenKernel = kernel.length > 0;
  return { cmdline: !isForGivenKernel || candidates[0]?.name === GIVEN_KERNEL ? cmdline.trim() : "", isForGivenKernel };
}

/**
 * Call it before an image starts. A kernel from a disk keeps the command line that it has there, which names its root and its initrd, and
 * the machine's is added to that. Any other program that the boot manager starts gets the machine's if it has no options.
 */
export async function giveCommandLine(fw: Firmware, image: Image): Promise<void> {
  const { cmdline, isForGivenKernel } = await commandLine(fw);
  if (!cmdline) return;
  const { kind, embedded } = identify(fw, image);
  const options = optionsOf(fw, image);
  const { parent, optionsSize } = fw.space.get(image.protocol, LoadedImage);
  const isFirst = parent === fw.globals.handle;
  if (isFirst && optionsSize === 0 && (isForGivenKernel || kind === "other")) {
    setLoadOptions(fw, image, encodeUcs2(cmdline));
  } else if (kind === "kernel" && !options.includes(cmdline)) {
    setLoadOptions(fw, image, encodeUcs2(`${options || embedded} ${cmdline}`.trim()));
  }
}

/** Call it when boot services end. It warns if only loaders are running, since one of them has then started the kernel by itself. */
export async function checkCommandLineArrived(fw: Firmware): Promise<void> {
  const { cmdline } = await commandLine(fw);
  const running = [...fw.images.values()].filter(({ returnSlot }) => returnSlot !== 0);
  if (!cmdline || running.some((image) => identify(fw, image).kind !== "loader")) return;
  fw.host.warn(
    `the command line has not reached the kernel, because the boot loader ${running.at(-1)?.name ?? ""} takes one only from its own ` +
      "configuration: change it there or in the loader's menu, or boot the image's kernel with --kernel and --initrd",
  );
}
