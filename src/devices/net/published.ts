// The host's ports that lead to the guest.

import { ConfigError } from "../../base/errors.ts";
import type { HostNetwork } from "../../host/host.ts";
import { parsePublication, spellPublication } from "../../net/spec.ts";
import type { Stack } from "../../net/stack/stack.ts";
import type { Listening } from "../../net/uplink.ts";

export class PublishedPorts {
  /** As the option spells them. Once a port has been opened, its number is never 0. */
  readonly texts: string[];
  readonly #host: HostNetwork;
  readonly #stack: () => Promise<Stack>;
  #open: Listening[] = [];

  /** `stack` rejects if the guest cannot be reached. */
  constructor(texts: readonly string[], host: HostNetwork, stack: () => Promise<Stack>) {
    this.texts = [...texts];
    this.#host = host;
    this.#stack = stack;
  }

  /** If it fails, `close` still closes the ports that did open. */
  async open(): Promise<void> {
    const { listenTcp, listenUdp } = this.#host;
    if (!listenTcp || !listenUdp)
      throw new ConfigError("a browser cannot publish a port: reach the guest with vm.net.connect or vm.net.fetch");
    for (let index = this.#open.length; index < this.texts.length; index++) {
      const publication = parsePublication(this.texts[index]!);
      const { address, hostPort, guestPort, isUdp } = publication;
      const listening = await (isUdp
        ? listenUdp(address, hostPort, (caller, bytes, reply) => {
            void this.#stack().then(
              (stack) => stack.sendDatagram(guestPort, `${index} ${caller}`, bytes, reply),
              () => undefined,
            );
          })
        : listenTcp(address, hostPort, async (client) => (await this.#stack()).call(guestPort, client)));
      this.#open.push(listening);
      this.texts[index] = spellPublication({ ...publication, hostPort: listening.port });
    }
  }

  async close(): Promise<void> {
    await Promise.all(this.#open.splice(0).map((listening) => listening.close()));
  }
}
