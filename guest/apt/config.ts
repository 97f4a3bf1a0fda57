import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parseStanzas, splitWords } from "./control.ts";

export interface Mirror {
  /** The folder that holds dists/ and pool/, with no slash at its end. */
  url: string;
  /** Whether it has the security suite, the others, or perhaps both. */
  holds: "security" | "main" | "either";
  /** The keys that apt would check its signature with. */
  keyring?: string;
}

export interface AptConfig {
  mirrors: Mirror[];
  proxyFor(url: string): string | undefined;
}

interface SourceEntry {
  uri: string;
  suite: string;
  components: string[];
  signedBy?: string;
}

const DEBIAN_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";
/** A mirror of any recent Debian release has Debian 12 too. Other distributions' suites have other names. */
const DEBIAN_SUITE = /^(bullseye|bookworm|trixie|forky|duke|sid|(old)*stable|testing|unstable)(-security)?$/;

function readOptional(path: string): string {
  return existsSync(path) ? readFileSync(path, "utf8") : "";
}

function readFolder(path: string, pattern: RegExp): string[] {
  const names = existsSync(path) ? readdirSync(path).filter((name) => pattern.test(name)) : [];
  return names.sort().map((name) => readOptional(join(path, name)));
}

function parseOneLineSources(text: string): SourceEntry[] {
  return text.split("\n").flatMap((line) => {
    const [, options = "", rest] = /^\s*deb\s+(?:\[([^\]]*)\])?([^#]*)/.exec(line) ?? [];
    const [uri, suite, ...components] = splitWords(rest);
    return uri && suite ? [{ uri, suite, components, signedBy: /signed-by=(\S+)/.exec(options)?.[1] }] : [];
  });
}

function parseDeb822Sources(text: string): SourceEntry[] {
  return parseStanzas(text).flatMap((stanza) => {
    const words = (name: string): string[] => splitWords(stanza.get(name));
    if (!words("types").includes("deb") || /^(no|false|off|0)$/i.test(stanza.get("enabled") ?? "")) return [];
    const shared = { components: words("components"), signedBy: stanza.get("signed-by") };
    return words("uris").flatMap((uri) => words("suites").map((suite) => ({ uri, suite, ...shared })));
  });
}

/** Debian's cloud images name a file that lists the mirrors. */
function expandMirrorList(uri: string): string[] {
  const path = /^mirror\+file:(?:\/\/)?(\/.*)/.exec(uri)?.[1];
  if (path === undefined) return [uri];
  return readOptional(path).split("\n").flatMap((line) => splitWords(line).slice(0, 1));
}

function isWebUrl(url: string): boolean {
  return /^https?:\/\//.test(url) && URL.canParse(url);
}

function systemMirrors(folder: string): Mirror[] {
  const parts = join(folder, "sources.list.d");
  const entries = [
    ...[readOptional(join(folder, "sources.list")), ...readFolder(parts, /\.list$/)].flatMap(parseOneLineSources),
    ...readFolder(parts, /\.sources$/).flatMap(parseDeb822Sources),
  ];
  return entries
    .filter(({ suite, components }) => DEBIAN_SUITE.test(suite) && components.includes("main"))
    .flatMap(({ uri, suite, signedBy = DEBIAN_KEYRING }) => {
      const holds = suite.endsWith("-security") ? "security" : "main";
      const keyring = /^\/\S+\.(gpg|pgp)$/.test(signedBy) && existsSync(signedBy) ? signedBy : undefined;
      return expandMirrorList(uri).filter(isWebUrl).map((url) => ({ url, holds, keyring }));
    });
}

/** The settings of apt.conf, by their full names in lower case, whether written flat or in braces. */
function parseSettings(text: string): Map<string, string> {
  const settings = new Map<string, string>();
  const scopes: string[] = [];
  let name = "";
  for (const [token] of text.matchAll(/"[^"\n]*"|\/\*[^]*?\*\/|(?:\/\/|#).*|[{};]|[^\s{};"]+/g)) {
    if (token === "{") scopes.push(name);
    else if (token === "}") scopes.pop();
    else if (token.startsWith('"')) settings.set([...scopes, name].join("::").toLowerCase(), token.slice(1, -1));
    else if (/^\w/.test(token)) name = token;
  }
  return settings;
}

/** Reads the mirrors and proxies as apt would. TABVISOR_DEBIAN_MIRROR takes the place of its sources. */
export function readAptConfig(env: NodeJS.ProcessEnv = process.env, folder = "/etc/apt"): AptConfig {
  const chosen = splitWords(env.TABVISOR_DEBIAN_MIRROR);
  const bad = chosen.find((url) => !isWebUrl(url));
  if (bad) throw new Error(`TABVISOR_DEBIAN_MIRROR must hold http or https URLs, not "${bad}"`);
  const mirrors = chosen.length > 0 ? chosen.map((url): Mirror => ({ url, holds: "either" })) : systemMirrors(folder);

  // apt skips files whose names have an extension other than .conf, such as a backup's.
  const parts = readFolder(join(folder, "apt.conf.d"), /^[\w-]+$|\.conf$/);
  const settings = parseSettings([...parts, readOptional(join(folder, "apt.conf"))].join("\n"));
  return {
    mirrors: mirrors.map((mirror) => ({ ...mirror, url: mirror.url.replace(/\/+$/, "") })),
    proxyFor(url) {
      const { protocol, hostname } = new URL(url);
      const scheme = protocol.slice(0, -1);
      const variable = (name: string): string | undefined => env[name] ?? env[name.toUpperCase()];
      const setting = (suffix: string): string | undefined =>
        settings.get(`acquire::${scheme}::proxy${suffix}`) ?? settings.get(`acquire::http::proxy${suffix}`);
      const exempt = splitWords(variable("no_proxy")?.replaceAll(",", " ")).some(
        (domain) => domain === "*" || `.${hostname}`.endsWith(domain.replace(/^\*?\.?/, ".")),
      );
      const proxy = setting(`::${hostname}`) ?? (exempt ? "" : (setting("") ?? variable(`${scheme}_proxy`)));
      return !proxy || /^(direct|false)$/i.test(proxy) ? undefined : proxy;
    },
  };
}
