/** A paragraph of a deb822 file, such as Release, Packages or a .sources file. Names are in lower case. */
export type Stanza = Map<string, string>;

export function parseStanzas(text: string): Stanza[] {
  const stanzas: Stanza[] = [new Map()];
  let name = "";
  for (const line of text.replace(/^\uFEFF/, "").split(/\r?\n/)) {
    const stanza = stanzas.at(-1)!;
    if (line.startsWith("#")) continue;
    if (line.trim() === "") stanzas.push(new Map());
    else if (/^\s/.test(line) && stanza.has(name)) stanza.set(name, `${stanza.get(name)}\n${line.trim()}`);
    else if (line.includes(":")) {
      name = line.slice(0, line.indexOf(":")).trim().toLowerCase();
      stanza.set(name, line.slice(line.indexOf(":") + 1).trim());
    }
  }
  return stanzas.filter((stanza) => stanza.size > 0);
}

export function splitWords(text = ""): string[] {
  return text.split(/\s+/).filter((word) => word !== "");
}

/** A tilde sorts before the end of the text, then come letters, then everything else. */
function weight(character: string | undefined): number {
  if (character === undefined) return 0;
  if (character === "~") return -1;
  return character.charCodeAt(0) + (/[a-z]/i.test(character) ? 0 : 256);
}

function comparePart(a: string, b: string): number {
  const [left, right] = [[...a.matchAll(/(\D*)(\d*)/g)], [...b.matchAll(/(\D*)(\d*)/g)]];
  for (let run = 0; run < Math.max(left.length, right.length); run++) {
    const [, leftText = "", leftNumber = ""] = left[run] ?? [];
    const [, rightText = "", rightNumber = ""] = right[run] ?? [];
    for (let at = 0; at < Math.max(leftText.length, rightText.length); at++) {
      const order = weight(leftText[at]) - weight(rightText[at]);
      if (order) return order;
    }
    const order = Number(BigInt(leftNumber) - BigInt(rightNumber));
    if (order) return order;
  }
  return 0;
}

/** Orders two versions as Debian Policy 5.6.12 does: below zero if `a` is the older. */
export function compareVersions(a: string, b: string): number {
  const parts = (version: string): (string | undefined)[] => /^(?:(\d+):)?(.*?)(?:-([^-]*))?$/s.exec(version)!.slice(1);
  const right = parts(b);
  return parts(a).reduce((order, part, index) => order || comparePart(part ?? "", right[index] ?? ""), 0);
}

/** The licences that a package's copyright file names. Older files only point to their text. */
export function licensesOf(copyright: string): string[] {
  const fields = copyright.startsWith("Format") ? [...copyright.matchAll(/^License:[ \t]*(\S.*)$/gim)] : [];
  const matches = fields.length > 0 ? fields : [...copyright.matchAll(/common-licenses\/([\w.+-]*\w)/g)];
  return [...new Set(matches.map(([, name]) => name!.trim()))].sort();
}
