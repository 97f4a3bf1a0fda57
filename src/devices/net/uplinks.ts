// Makes the way out that a NIC's configuration names.

import { ConfigError } from "../../base/errors.ts";
import type { HostNetwork } from "../../host/host.ts";
import { type NicConfig, spellNic, withoutNicSecrets } from "../../net/spec.ts";
import type { Uplink } from "../../net/uplink.ts";
import { WispUplink } from "../../net/wisp/client.ts";

/** Nothing is opened before the guest sends something. It throws a `ConfigError` for a way out that this host lacks. */
export function uplinkFor(config: NicConfig, host: HostNetwork, onForbidden: (message: string) => void): Uplink | undefined {
  const { kind, place } = config;
  if (kind === "wisp")
    return new WispUplink(withoutNicSecrets(spellNic({ ...config, mac: undefined })).slice("wisp:".length), () =>
      host.openWebSocket(place),
    );
  if (kind === "nat") {
    if (host.openNat) return host.openNat(config);
    throw new ConfigError('a browser has no sockets for nat: use fetch or wisp:URL, or serve the page with "tabvisor serve --net nat"');
  }
  if (kind !== "fetch") return undefined;
  if (host.openFetch) return host.openFetch(config, onForbidden);
  throw new ConfigError("fetch is a browser's way out: in Node, use nat");
}
