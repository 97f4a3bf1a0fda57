// Makes the manual's page on options from the table that the code itself uses.
import { flagValue, type Option, type OptionTable, spelledAs, textName } from "../src/base/option.ts";
import { OPTIONS } from "../src/config/options.ts";
import { SNAPSHOT_OPTIONS } from "../src/config/restore-options.ts";

const sentence = (phrase: string): string => `${phrase[0]!.toUpperCase()}${phrase.slice(1)}.`;
const codeList = (names: readonly string[]): string => names.map((name) => `\`${name}\``).join(", ");

function row(name: string, option: Option, inLinks: boolean): string {
  const { kind, value = "", help, optionalValue } = option;
  const has = (place: "flag" | "link"): boolean => spelledAs(place, { [name]: option }).length > 0;
  const names = [option.letter && `-${option.letter}`, `--${textName(name, option)}`].filter(Boolean);
  const flag = has("flag")
    ? codeList(names.map((each) => `${each}${optionalValue ? `[=${optionalValue}]` : ""} ${flagValue(option)?.toUpperCase() ?? ""}`.trim()))
    : "";
  const link = has("link") ? `\`${textName(name, option)}=${kind === "switch" ? "1" : value.toUpperCase()}\`` : "";
  const meaning = [sentence(help), kind === "list" && "It can be given several times.", option.default && `Default: ${option.default}.`];
  return `| ${[`\`${name}\``, flag, ...(inLinks ? [link] : []), meaning.filter(Boolean).join(" ")].join(" | ")} |`;
}

function table(options: OptionTable, inLinks: boolean): string {
  const headings = ["In the API", "Flag", ...(inLinks ? ["In a link"] : []), "Meaning"];
  const rows = Object.entries(options).map(([name, option]) => row(name, option, inLinks));
  return [`| ${headings.join(" | ")} |`, `|${" --- |".repeat(headings.length)}`, ...rows].join("\n");
}

function namesWith(property: "saved" | "atRestore"): string {
  return codeList(Object.entries<Option>(OPTIONS).flatMap(([name, option]) => (option[property] ? name : [])));
}

export function optionsPage(): string {
  return `<!-- "npm run build:docs" writes this page from src/config/options.ts and the devices' modules. -->

# Options

The API, the command line, a link and the \`<tabvisor-vm>\` element all take the same options. These four start the same machine:

\`\`\`
await Machine.start({ memory: "1G", disks: ["mem:4G"], paravisor: true });
tabvisor run --memory 1G --disk mem:4G --paravisor
?memory=1G&disk=mem:4G&paravisor=1
<tabvisor-vm memory="1G" disk="mem:4G" paravisor></tabvisor-vm>
\`\`\`

The element's attributes have the names of a link's parameters. An option that tabvisor does not know is an error.

A file is a path or an \`http(s)\` URL. In Node, the path of a kernel, an initrd or an IGVM file may name a pipe. In a browser, a path is
a URL relative to the page. The API also takes a \`Blob\` or a \`Uint8Array\` for a file, and a number of bytes for a size. A layer or a
store of UEFI variables is a path in Node, and a name in the site's own storage in a browser.

## Starting a machine

${table(OPTIONS, true)}

[Storage](storage.md#spelling-a-disk) explains how a disk is spelled, and [Shared folders](shares.md#spelling-a-share) does so for a share.

## Restoring a machine

\`Machine.restore(FILE)\`, \`--restore FILE\` and \`?restore=URL\` start from a [snapshot](snapshots.md). The snapshot brings what the machine
boots from, its disks and shares, and these options: ${namesWith("saved")}.

You may give these with it: ${namesWith("atRestore")}. With a snapshot, \`disks\` and \`shares\`
[name its files again](snapshots.md#naming-files-again). These options exist only for a snapshot:

${table(SNAPSHOT_OPTIONS, false)}
`;
}
