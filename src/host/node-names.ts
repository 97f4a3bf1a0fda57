// Looks names up as the host's own programs would.
import { lookup, Resolver } from "node:dns/promises";
import type { Answer, RecordType } from "@dnsquery/dns-packet";

/** Reads one kind of record, in the shape in which a DNS message is written. */
const READERS: Readonly<Record<string, (resolver: Resolver, name: string) => Promise<unknown[]>>> = {
  CNAME: (resolver, name) => resolver.resolveCname(name),
  NS: (resolver, name) => resolver.resolveNs(name),
  PTR: (resolver, name) => resolver.resolvePtr(name),
  TXT: (resolver, name) => resolver.resolveTxt(name),
  MX: async (resolver, name) => (await resolver.resolveMx(name)).map(({ priority, exchange }) => ({ preference: priority, exchange })),
  SRV: async (resolver, name) => (await resolver.resolveSrv(name)).map(({ name: target, ...rest }) => ({ ...rest, target })),
  async SOA(resolver, name) {
    const { nsname, hostmaster, minttl, ...rest } = await resolver.resolveSoa(name);
    return [{ ...rest, mname: nsname, rname: hostmaster, minimum: minttl }];
  },
};

function orNothing(error: NodeJS.ErrnoException): [] | undefined {
  if (error.code === "ENOTFOUND") return undefined;
  if (error.code === "ENODATA") return [];
  throw error;
}

/** A name's IPv4 addresses, which may also come from the hosts file or a VPN. Undefined if there is no such name. */
export function addressesOf(name: string): Promise<string[] | undefined> {
  return lookup(name, { family: 4, all: true }).then((found) => [...new Set(found.map(({ address }) => address))], orNothing);
}

/** A kind of record that Node cannot read has none. */
export async function recordsOf(name: string, type: RecordType): Promise<Answer[] | undefined> {
  const found = await (READERS[type]?.(new Resolver({ timeout: 2000, tries: 2 }), name).catch(orNothing) ?? []);
  return found?.map((data) => ({ name, type, data }) as Answer);
}
