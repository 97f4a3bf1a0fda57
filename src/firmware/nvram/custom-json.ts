// The JSON in which Hyper-V and Azure give a machine's UEFI settings.
import * as z from "zod";
import { toDotPath } from "zod/v4/core";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { GUID_SIZE, type Guid, guidFromBytes } from "../../base/guid.ts";
import { decodeText } from "../../base/text.ts";
import { decodeBase64 } from "./bytes.ts";
import { parseCertificate } from "./certificate.ts";
import { Attribute, KEY_ATTRIBUTES, KEY_VENDORS, type KeyName, SHIM_VARIABLE } from "./protocol.ts";
import { appendSignatures, type Signature } from "./signature-list.ts";
import { type Variable, variableId } from "./variable.ts";

/**
 * Hyper-V enrols every key under this owner. Using the same owner means that a hash that Microsoft's update repeats is not stored twice.
 */
export const MICROSOFT_OWNER: Guid = "77fa9abd-0359-4d32-bd60-28f4e78f784b";
const MOK_LISTS = { moklist: "MokList", moklistx: "MokListX" } as const;

const base64 = z.string("must be base64 text").transform((text, context) => {
  const bytes = decodeBase64(text);
  if (!bytes) context.addIssue("must be base64 text");
  return bytes ?? z.NEVER;
});

/** Accepts a single item in place of a list, because PowerShell's ConvertTo-Json writes a list of one item that way. */
function listOf<Item extends z.ZodType>(item: Item): z.ZodPreprocess<z.ZodArray<Item>> {
  return z.preprocess((value) => (Array.isArray(value) ? value : [value]), z.array(item));
}

/** Ignores the case of field names, because Azure and Hyper-V spell them differently. */
function folded<Shape extends z.ZodType>(shape: Shape): z.ZodPreprocess<Shape> {
  return z.preprocess((value) => {
    if (typeof value === "string") return value.toLowerCase();
    return isObject(value)
      ? Object.fromEntries(Object.entries(value).flatMap(([key, each]) => (each === null ? [] : [[key.toLowerCase(), each]])))
      : value;
  }, shape);
}

const Entry = folded(
  z.discriminatedUnion(
    "type",
    [
      z.object({ type: z.literal("default") }),
      z.object({ type: z.literal("x509"), value: listOf(base64.refine((der) => parseCertificate(der), "must be an X.509 certificate")) }),
      z.object({ type: z.literal("sha256"), value: listOf(base64.refine((hash) => hash.length === 32, "must be a hash of 32 bytes")) }),
    ],
    "must be x509, sha256 or Default",
  ),
);
const Entries = listOf(
  z.preprocess((entry) => (isObject(entry) ? { ...entry, type: String(field(entry, "type")).toLowerCase() } : entry), Entry),
).optional();
const Signatures = folded(
  z.strictObject(
    { pk: Entries, kek: Entries, db: Entries, dbx: Entries, moklist: Entries, moklistx: Entries },
    "must be an object with only PK, KEK, db, dbx, MokList and MokListX",
  ),
);
const Mode = folded(z.enum(["append", "replace"], "must be Append or Replace"));
const TemplateNames = listOf(
  folded(
    z.enum(
      ["nosignaturetemplate", "microsoftueficertificateauthoritytemplate", "microsoftwindowstemplate"],
      "must name one of Azure's templates",
    ),
  ),
);
const CustomVariable = folded(
  z.object(
    {
      guid: base64.refine((bytes) => bytes.length === GUID_SIZE, "must be 16 bytes"),
      attributes: base64.refine((bytes) => bytes.length >= 1 && bytes.length <= 4, "must be 1 to 4 bytes"),
      value: base64,
    },
    "must be a variable, with guid, attributes and value",
  ),
);

const SETTINGS = ["signaturemode", "signatures", "signaturetemplatenames", "additionalsignatures"];

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function field(object: unknown, name: string): unknown {
  return isObject(object)
    ? (Object.entries(object).find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1] ?? undefined)
    : undefined;
}

/** Finds the UEFI settings. A disk has them under "properties", and a gallery's image has them under "securityProfile". */
function findSettings(json: unknown): Record<string, unknown> {
  const settings = ["properties", "securityProfile", "uefiSettings"].reduce((node, name) => field(node, name) ?? node, json);
  const isSettings = isObject(settings) && (settings !== json || SETTINGS.some((name) => field(settings, name)));
  if (!isSettings) throw new ConfigError("it has no properties.uefiSettings");
  return settings;
}

function parse<Schema extends z.ZodType>(schema: Schema, settings: Record<string, unknown>, name: string): z.output<Schema> {
  const parsed = schema.safeParse(Object.hasOwn(settings, name) ? settings[name] : field(settings, name));
  if (parsed.success) return parsed.data;
  const { path, message } = parsed.error.issues[0]!;
  throw new ConfigError(`${toDotPath([name, ...path])} ${message}`);
}

async function applySettings(
  settings: Record<string, unknown>,
  given: readonly Variable[] | undefined,
  microsoft: () => Promise<Variable[]>,
): Promise<Variable[]> {
  const gallery = field(settings, "signatures") === undefined;
  const signatures = parse(Signatures.optional(), settings, gallery ? "additionalSignatures" : "signatures") ?? {};
  const mode = parse(gallery ? Mode.default("append") : Mode, settings, "signatureMode");
  const templates = parse(TemplateNames.optional(), settings, "signatureTemplateNames") ?? [];
  const base = given ?? (templates.some((name) => name !== "nosignaturetemplate") ? await microsoft() : undefined);
  const variables = new Map(base?.map((variable) => [variableId(variable), variable]));

  const enrol = (list: Omit<Variable, "data">, entries: z.output<typeof Entries>): void => {
    const id = variableId(list);
    const wantsDefault = entries?.some(({ type }) => type === "default");
    if (wantsDefault && !base) throw new ConfigError(`${list.name} is "Default", which needs a template`);
    const added = (entries ?? []).flatMap((entry): Signature[] =>
      entry.type === "default" ? [] : entry.value.map((data) => ({ type: entry.type, owner: MICROSOFT_OWNER, data })),
    );
    // There is only ever one PK, so a new one replaces the template's in either mode.
    const keeps = list.name === "PK" && added.length > 0 ? false : mode === "append" || wantsDefault;
    const data = appendSignatures((keeps && variables.get(id)?.data) || new Uint8Array(), added);
    if (data.length > 0) variables.set(id, { ...list, data });
    else variables.delete(id);
  };
  for (const name of ["PK", "KEK", "db", "dbx"] satisfies KeyName[]) {
    enrol({ name, vendor: KEY_VENDORS[name], attributes: KEY_ATTRIBUTES }, signatures[name.toLowerCase() as Lowercase<typeof name>]);
  }
  for (const [key, name] of Object.entries(MOK_LISTS)) {
    enrol(
      { name, vendor: SHIM_VARIABLE, attributes: Attribute.NON_VOLATILE | Attribute.BOOTSERVICE_ACCESS },
      signatures[key as keyof typeof MOK_LISTS],
    );
  }

  for (const name of Object.keys(settings).filter((key) => !SETTINGS.includes(key.toLowerCase()))) {
    const { guid, attributes, value } = parse(CustomVariable, settings, name);
    const variable = {
      name,
      vendor: guidFromBytes(guid),
      attributes: attributes.reduceRight((sum, byte) => sum * 256 + byte, 0),
      data: value,
    };
    variables.set(variableId(variable), variable);
  }
  return [...variables.values()];
}

/**
 * Applies a file's settings to a template's variables, if there is a template. `microsoft` loads Microsoft's template, for an Azure file
 * that asks for it.
 */
export async function applyCustomJson(
  file: Uint8Array,
  name: string,
  template: readonly Variable[] | undefined,
  microsoft: () => Promise<Variable[]>,
): Promise<Variable[]> {
  try {
    const text = decodeText(file);
    if (text.includes("\0")) throw new ConfigError("it is neither UTF-8 nor UTF-16 with a byte-order mark: save it as UTF-8");
    return await applySettings(findSettings(JSON.parse(text)), template, microsoft);
  } catch (error) {
    if (!(error instanceof ConfigError || error instanceof SyntaxError)) throw error;
    throw new ConfigError(`${name} ${error instanceof SyntaxError ? "is not JSON" : "cannot be used"}: ${errorMessage(error)}`, {
      cause: error,
    });
  }
}
