import { existsSync } from "node:fs";
import { extname } from "node:path";
import { pipeline } from "node:stream/promises";
import { type Command, Option } from "commander";
import { workerHost } from "#worker-host";
import { ConfigError, oneLine } from "../base/errors.ts";
import { threadLog } from "../base/log.ts";
import { formatExactSize, formatSize, GiB, MiB, parseSize } from "../base/size.ts";
import { convertDisk } from "../disk/convert/convert.ts";
import { OUTPUT_FORMATS, type OutputFormat } from "../disk/convert/formats.ts";
import { describeDisk } from "../disk/describe.ts";
import { type Disk, type DiskLevel, diskSize } from "../disk/disk.ts";
import { openDisk } from "../disk/open.ts";
import { type DiskConfig, sourceChain } from "../disk/spec.ts";
import { diskConfig } from "../disk/input.ts";
import { newSize, SHRINK_HELP, SIZE_HELP } from "./disk-size.ts";
import { ENDING_SIGNALS, signalExitCode, warn } from "./exit.ts";
import { printJson } from "./print.ts";
import { progressReporter } from "./progress.ts";

const DISK_HELP = "a path or a URL, or any other form that `run --disk` takes, such as diff:NAME:PATH";
const NEW_IMAGE_HELP = "the new image: .vhd is a fixed VHD, .vhdx a dynamic VHDX, .qcow2 a qcow2, and others raw";
const READ_SIZE = MiB;
/** This is Hyper-V's limit for a disk. */
const MAX_NEW_SIZE = 64 * 1024 * GiB;

const FORMAT_OF_EXTENSION = new Map<string, OutputFormat>([
  [".vhd", "vhd"],
  [".vhdx", "vhdx"],
  [".qcow2", "qcow2"],
]);

async function withDisk(text: string, use: (disk: Disk, config: DiskConfig) => Promise<void>, { writable = false } = {}): Promise<void> {
  threadLog.sink = ({ level, message }) => (level === "error" || level === "warn") && warn(message);
  const config = diskConfig(text);
  const disk = await openDisk(writable ? config : { ...config, readOnly: true }, workerHost);
  try {
    await use(disk, config);
  } finally {
    await disk.close();
  }
}

function describeLevel({ format, variant, name, storedBytes }: DiskLevel): string {
  const what = variant ? `${format} (${variant})` : format;
  return name === undefined ? what : `${what}, ${formatSize(storedBytes)}: ${oneLine(name)}`;
}

function info(text: string, { json }: { json?: boolean }): Promise<void> {
  return withDisk(text, async (disk, { dvd }) => {
    const { format, variant } = disk.level;
    const { size, sectorSize, levels } = describeDisk(disk, dvd || (format === "iso" && diskSize(disk) % 2048 === 0));
    if (json) return printJson({ format, variant, size, sectorSize, levels });
    console.log(`format:       ${variant ? `${format} (${variant})` : format}`);
    console.log(`virtual size: ${formatSize(size)} (${size} bytes)`);
    console.log(`sector size:  ${sectorSize}`);
    console.log(`levels:       ${levels.map(describeLevel).join("\n              ")}`);
  });
}

async function* contentOf(disk: Disk): AsyncGenerator<Uint8Array> {
  for (let offset = 0; offset < diskSize(disk); offset += READ_SIZE) {
    const bytes = new Uint8Array(Math.min(READ_SIZE, diskSize(disk) - offset));
    await disk.read(offset / disk.sectorSize, [bytes]);
    yield bytes;
  }
}

function cat(text: string): Promise<void> {
  return withDisk(text, (disk) =>
    pipeline(contentOf(disk), process.stdout, { end: false }).catch((error: unknown) => {
      // A broken pipe is no error: a reader such as `head` has read all that it wants.
      if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
    }),
  );
}

async function convert(text: string, output: string, flags: { format?: OutputFormat; progress?: boolean }): Promise<void> {
  const format = flags.format ?? formatOfName(output);
  const onProgress = (flags.progress ?? process.stderr.isTTY) ? progressReporter() : undefined;
  const interrupt = new AbortController();
  const { signal } = interrupt;
  for (const name of ENDING_SIGNALS) process.once(name, () => interrupt.abort(name));
  try {
    await withDisk(text, (disk) =>
      workerHost.writeImage(output, (sink) => convertDisk(disk, format, sink, { onProgress, signal }), { asSources: true }),
    );
  } catch (error) {
    if (!signal.aborted) throw error;
    process.exitCode = signalExitCode(signal.reason as NodeJS.Signals);
  }
}

function checkSectors(size: number, sectorSize: number): void {
  if (size > 0 && size % sectorSize === 0) return;
  throw new ConfigError(`a disk needs one or more whole ${sectorSize}-byte sectors, not ${formatExactSize(size)}: write a size like 20G`);
}

function create(file: string, text: string, flags: { format?: OutputFormat; sectorSize: string; force?: boolean }): Promise<void> {
  const { format, sectorSize, force } = flags;
  const size = parseSize(text);
  checkSectors(size, Number(sectorSize));
  if (size > MAX_NEW_SIZE) throw new ConfigError(`a new disk may have ${formatExactSize(MAX_NEW_SIZE)}, not ${formatExactSize(size)}`);
  if (!force && existsSync(file)) throw new ConfigError(`${file} exists: add --force to replace it, and lose what it holds`);
  return convert(`mem:${size},sector=${sectorSize}`, file, { format, progress: false });
}

function resize(text: string, size: string, { shrink }: { shrink?: boolean }): Promise<void> {
  const change = async (disk: Disk, { source }: DiskConfig): Promise<void> => {
    const top = sourceChain(source).find(({ kind }) => kind !== "cache")!;
    if (top.kind === "mem" || top.kind === "memdiff") throw new ConfigError(`cannot resize ${text}: its changes would stay in memory`);
    if (disk.readOnly) throw new ConfigError(`cannot resize ${text}: it is read-only`);
    const bytes = newSize(size, diskSize(disk), shrink);
    checkSectors(bytes, disk.sectorSize);
    if (bytes !== diskSize(disk)) await disk.resize(bytes / disk.sectorSize);
  };
  for (const level of sourceChain(diskConfig(text).source)) {
    if (level.kind === "diff" && !existsSync(level.name)) throw new ConfigError(`cannot resize ${text}: there is no layer ${level.name}`);
  }
  // A signal must not end the process between two writes to the image's tables.
  for (const name of ENDING_SIGNALS) process.once(name, () => warn("finishing the resize first"));
  return withDisk(text, change, { writable: true });
}

/** Picks the format from a file's name. It refuses a name such as x.vmdk, which would otherwise get raw bytes. */
export function formatOfName(name: string): OutputFormat {
  const extension = extname(name).toLowerCase();
  if (/^\.(vmdk|vdi|qcow|qed|avhdx?|gz|xz|zst|bz2|zip)$/.test(extension)) {
    throw new ConfigError(`cannot write a ${extension} file: the formats are ${OUTPUT_FORMATS.join(", ")}`);
  }
  return FORMAT_OF_EXTENSION.get(extension) ?? "raw";
}

export function addDisk(program: Command): void {
  const disk = program.command("disk").description("create, look at, read, resize and convert disks");
  const formatFlag = (): Option => new Option("--format <format>", "the format, whatever the name").choices(OUTPUT_FORMATS);
  disk
    .command("create")
    .description("make an empty image")
    .argument("<file>", NEW_IMAGE_HELP)
    .argument("<size>", "its size, such as 20G")
    .addOption(formatFlag())
    .addOption(new Option("--sector-size <bytes>", "the size of a sector").choices(["512", "4096"]).default("512"))
    .option("--force", "replace a file of that name")
    .action(create);
  disk
    .command("resize")
    .description("change the size of an image or a layer, and leave its partitions as they are")
    .argument("<disk>", "a path, or diff:NAME:DISK")
    .argument("<size>", SIZE_HELP)
    .option("--shrink", SHRINK_HELP)
    .action(resize);
  disk
    .command("info")
    .description("show a disk's format, size, layers and parents")
    .argument("<disk>", DISK_HELP)
    .option("--json", "print JSON")
    .action(info);
  disk.command("cat").description("write the bytes that a guest would see to standard output").argument("<disk>", DISK_HELP).action(cat);
  disk
    .command("convert")
    .description("write a disk, with its layers and parents merged, as one image")
    .argument("<disk>", DISK_HELP)
    .argument("<out>", NEW_IMAGE_HELP)
    .addOption(formatFlag())
    .option("--progress", "report progress, even when standard error is not a terminal")
    .option("--no-progress", "do not report progress")
    .action(convert);
}
