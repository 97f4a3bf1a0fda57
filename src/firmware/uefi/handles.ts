// The handle database: UEFI specification, section 7.3.

import type { Guid } from "../../base/guid.ts";
import type { Events } from "./events.ts";
import { protocolName } from "./guids.ts";
import type { Saved } from "./saved.ts";
import type { Installed as InstalledMessage, Registration } from "./state_pb.ts";
import { fail } from "./status.ts";

export const Open = { byHandle: 0x01, get: 0x02, test: 0x04, byChild: 0x08, byDriver: 0x10, exclusive: 0x20 } as const;
export const MAX_INTERFACES = 4096;

export type Installed = Saved<InstalledMessage>;

/** A handle exists while it has an interface. */
export class Handles {
  /** The interfaces, in the order in which they were installed. */
  readonly interfaces: Installed[];
  registrations: Saved<Registration>[];
  readonly #events: Events;
  readonly #nextId: () => number;

  constructor(interfaces: Installed[], registrations: Saved<Registration>[], events: Events, nextId: () => number) {
    this.interfaces = interfaces;
    this.registrations = registrations;
    this.#events = events;
    this.#nextId = nextId;
  }

  all(): number[] {
    return [...new Set(this.interfaces.map(({ handle }) => handle))];
  }

  has(handle: number): boolean {
    return this.interfaces.some((each) => each.handle === handle);
  }

  on(handle: number): Installed[] {
    const found = this.interfaces.filter((each) => each.handle === handle);
    return found.length > 0 ? found : fail("INVALID_PARAMETER", "there is no such handle");
  }

  withProtocol(guid: Guid): Installed[] {
    return this.interfaces.filter((each) => each.guid === guid);
  }

  find(handle: number, guid: Guid): Installed | undefined {
    return this.interfaces.find((each) => each.handle === handle && each.guid === guid);
  }

  /** `missing` is the status if the handle lacks the protocol. */
  get(handle: number, guid: Guid, missing: "UNSUPPORTED" | "NOT_FOUND"): Installed {
    return this.on(handle).find((each) => each.guid === guid) ?? fail(missing, `the handle lacks the protocol ${protocolName(guid)}`);
  }

  /** Installs either all of the protocols or none of them. If `handle` is 0, a new handle is made. */
  install(handle: number, protocols: readonly (readonly [Guid, number])[]): number {
    const guids = [...(handle ? this.on(handle).map(({ guid }) => guid) : []), ...protocols.map(([guid]) => guid)];
    if (new Set(guids).size < guids.length) fail("INVALID_PARAMETER", "the handle already has the protocol");
    if (this.interfaces.length + protocols.length > MAX_INTERFACES)
      fail("OUT_OF_RESOURCES", `there are at most ${MAX_INTERFACES} protocol interfaces`);
    const owner = handle || this.#nextId();
    for (const [guid, address] of protocols) {
      const installed = { handle: owner, guid, address, order: 0, openings: [] };
      this.interfaces.push(installed);
      this.announce(installed);
    }
    return owner;
  }

  remove(installed: Installed): void {
    const index = this.interfaces.indexOf(installed);
    if (index >= 0) this.interfaces.splice(index, 1);
  }

  /** Signals the events that are registered for this interface's protocol. */
  announce(installed: Installed): void {
    installed.order = this.#nextId();
    for (const { guid, event } of this.registrations) if (guid === installed.guid) this.#events.signal(this.#events.get(event));
  }

  /** The next interface that a registration has not been told of. */
  unseen(registration: Saved<Registration>): Installed | undefined {
    return this.withProtocol(registration.guid)
      .sort((a, b) => a.order - b.order)
      .find(({ order }) => order > registration.seen);
  }
}
