// What passes between the VMM and a paravisor's worker. The two may be of different builds.

import type { Json, QueryOptions } from "../base/inspect.ts";
import type { Region } from "../memory/regions.ts";

/** Raise it with any change to this file, layout.ts, journal.ts or log-page.ts that an older build cannot follow. */
export const PROTOCOL_VERSION = 2;

/** The faults that can be injected into a worker, to demonstrate and test recovery. */
export const FAULTS = ["none", "hang-in-save", "fail-restore", "hang", "crash"] as const;
export type Fault = (typeof FAULTS)[number];

export interface Environment {
  /** This worker's number. */
  readonly id: number;
  readonly shared: SharedArrayBuffer;
  readonly guestRegions: readonly Region[];
  readonly log: SharedArrayBuffer;
  readonly journal: SharedArrayBuffer;
  /** Carries VMBus messages: `[connectionId, bytes]` to the host, and bytes from it. */
  readonly bus: MessagePort;
}

/** The guest's open channel. Pages are offsets into the shared memory. */
export interface GuestLink {
  readonly id: number;
  readonly fromGuest: readonly number[];
  readonly toGuest: readonly number[];
}

export interface Attachment {
  readonly guest: GuestLink;
  /** An encoded SessionState, unless the guest has only just opened the channel. */
  readonly session?: Uint8Array;
  /** True if an earlier worker has died, and has left its open requests in the journal. */
  readonly recovering: boolean;
}

export interface ParavisorService {
  /** Returns the worker's `PROTOCOL_VERSION`. */
  start(environment: Environment): Promise<number>;
  /** Connects to the host and takes over the guest's channel. */
  attach(attachment: Attachment): Promise<void>;
  /** Resolves when guest memory is no longer used. */
  detach(): Promise<void>;
  /** Finishes all work and stops. Returns an encoded ServicingState. */
  save(fault: Fault): Promise<Uint8Array>;
  /** Takes over from another worker's state. It touches no ring, so that worker can still go on instead. */
  restore(state: Uint8Array, guest: GuestLink | undefined, fault: Fault): Promise<void>;
  /** Starts serving the guest, after `attach`, `save` or `restore`. */
  proceed(): Promise<void>;
  inject(fault: Fault): Promise<void>;
  query(path: string, options: QueryOptions): Promise<Json>;
}
