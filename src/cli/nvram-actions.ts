import { host } from "#host";
import { locate } from "#locate";
import { workerHost } from "#worker-host";
import { ConfigError, oneLine } from "../base/errors.ts";
import { parseGuid } from "../base/guid.ts";
import { formatSize } from "../base/size.ts";
import { describeVariable, type VariableInfo } from "../firmware/nvram/describe.ts";
import { enrol } from "../firmware/nvram/enrol.ts";
import { decodeNvramFile } from "../firmware/nvram/file-format.ts";
import { Nvram } from "../firmware/nvram/variable-services.ts";
import { Attribute, EfiStatus, isKeyName, KEY_ATTRIBUTES, KEY_VENDORS, type KeyName } from "../firmware/nvram/protocol.ts";
import { type Variable, variableId } from "../firmware/nvram/variable.ts";
import { verifyImage } from "../firmware/nvram/verify-image.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { newNvramFile, type NewNvramOptions } from "../machine/create-store.ts";
import { openNvram } from "../firmware/nvram/open-store.ts";
import { print } from "./print.ts";

const IMAGE_REFUSED = 1;

/** A reader needs no lock, so it can look at the file of a running machine. */
async function read(file: string): Promise<Nvram> {
  return new Nvram({ variables: decodeNvramFile(await readWholeFile(file), file) });
}

async function change(file: string, action: (nvram: Nvram) => Promise<void>): Promise<void> {
  // Read the file first, because opening a store would create a missing one.
  await read(file);
  const nvram = await openNvram({ file });
  await action(nvram).finally(() => nvram.close());
}

function identify(nvram: Nvram, text: string): Pick<Variable, "name" | "vendor"> | undefined {
  if (isKeyName(text)) return { name: text, vendor: KEY_VENDORS[text] };
  const named = nvram.list().filter(({ name }) => name === text);
  if (named.length > 1) throw new ConfigError(`several variables are named ${text}: give one of ${named.map(variableId).join(", ")}`);
  const [, name, vendor] = /^(.+)-([\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})$/is.exec(text) ?? [];
  return named[0] ?? (name && vendor ? { name, vendor: parseGuid(vendor) } : undefined);
}

function existing(nvram: Nvram, file: string, name: string): Variable {
  const id = identify(nvram, name);
  const variable = id && nvram.find(id.name, id.vendor);
  if (!variable) throw new ConfigError(`${file} has no variable ${name}`);
  return variable;
}

function asJson(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}

function asLines({ name, vendor, flags, size, summary, signatures }: VariableInfo): string {
  const details = signatures ? summary.split("; ") : [summary];
  return `${oneLine(name)}  ${vendor}  ${flags}  ${formatSize(size)}\n${details.map((line) => `    ${oneLine(line)}\n`).join("")}`;
}

export async function init(file: string, { force, ...options }: NewNvramOptions & { force?: boolean }): Promise<void> {
  const custom = typeof options.custom === "string" ? [locate(options.custom)] : [];
  // The template is among the default guest's files.
  workerHost.guard?.declareInputs([...custom, host.guestLocation("default", "")]);
  const bytes = await newNvramFile(options);
  const held = await workerHost.holdFile(file, 1);
  try {
    if (held.content.length > 0 && !force) throw new ConfigError(`${file} exists: give --force to replace it`);
    await held.replace(bytes);
  } finally {
    await held.close();
  }
}

export async function list(file: string, { json }: { json?: boolean }): Promise<void> {
  const variables = (await read(file)).list().map(describeVariable);
  await print(json ? asJson(variables) : variables.map(asLines).join(""));
}

export async function get(file: string, name: string): Promise<void> {
  await print(existing(await read(file), file, name).data);
}

export function set(file: string, name: string, { auth, append }: { auth: string; append?: boolean }): Promise<void> {
  return change(file, async (nvram) => {
    const id = identify(nvram, name);
    if (!id) throw new ConfigError(`${file} has no variable ${name}: give a new one as NAME-GUID`);
    const update = await readWholeFile(auth);
    const kept = (nvram.find(id.name, id.vendor)?.attributes ?? KEY_ATTRIBUTES) | Attribute.TIME_BASED_AUTHENTICATED_WRITE_ACCESS;
    const { status, reason } = await nvram.setVariable(
      id.name,
      id.vendor,
      kept | (append ? Attribute.APPEND_WRITE : 0),
      update.length,
      update,
    );
    if (status === EfiStatus.DEVICE_ERROR) throw new Error(reason);
    const statusName = Object.entries(EfiStatus).find(([, code]) => code === status)![0];
    if (status !== EfiStatus.SUCCESS) throw new ConfigError(`${auth} was refused for ${name} with EFI_${statusName}: ${reason}`);
  });
}

export function enrolKey(file: string, key: KeyName, keyFile: string): Promise<void> {
  return change(file, async (nvram) => enrol(nvram, key, await readWholeFile(keyFile)));
}

export function remove(file: string, text: string): Promise<void> {
  return change(file, (nvram) => {
    const { name, vendor } = existing(nvram, file, text);
    return nvram.remove(name, vendor);
  });
}

export async function verify(file: string, image: string, { json }: { json?: boolean }): Promise<void> {
  const nvram = await read(file);
  const verdict = await verifyImage(await readWholeFile(image), { db: nvram.keys("db"), dbx: nvram.keys("dbx") });
  const lines = [
    `${verdict.allowed ? "allowed" : "refused"}: ${verdict.reason}`,
    ...(verdict.hash ? [`SHA-256: ${verdict.hash}`] : []),
    ...verdict.signatures.map(({ outcome, chain }, index) => `signature ${index + 1}, ${outcome}: ${chain.join(" < ")}`),
  ];
  await print(json ? asJson(verdict) : `${lines.join("\n")}\n`);
  if (!verdict.allowed) process.exitCode = IMAGE_REFUSED;
}
