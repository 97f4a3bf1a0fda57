// Events, timers and task priority: UEFI specification, section 7.1.

import type { Guid } from "../../base/guid.ts";
import type { Saved } from "./saved.ts";
import type { Event as EventMessage } from "./state_pb.ts";
import { fail } from "./status.ts";

export const Tpl = { application: 4, callback: 8, notify: 16, high: 31 } as const;
export const EventType = { timer: 0x8000_0000, runtime: 0x4000_0000, notifyWait: 0x100, notifySignal: 0x200 } as const;
export const MAX_EVENTS = 1024;

export type Event = Saved<EventMessage>;

export class Events {
  readonly all: Map<number, Event>;
  /** The events whose notification functions are due, oldest first. */
  readonly queue: Set<number>;
  tpl: number;

  constructor(events: readonly Event[], queue: readonly number[], tpl: number) {
    this.all = new Map(events.map((event) => [event.id, event]));
    this.queue = new Set(queue.filter((id) => this.all.has(id)));
    this.tpl = tpl;
  }

  create(id: number, fields: Partial<Event>): number {
    if (this.all.size >= MAX_EVENTS) fail("OUT_OF_RESOURCES", `there are at most ${MAX_EVENTS} events`);
    this.all.set(id, {
      id,
      type: 0,
      tpl: 0,
      notify: 0,
      context: 0n,
      group: "",
      signaled: false,
      period: 0,
      key: false,
      pointer: false,
      ...fields,
    });
    return id;
  }

  get(id: number): Event {
    return this.all.get(id) ?? fail("INVALID_PARAMETER", "there is no such event");
  }

  close({ id }: Event): void {
    this.all.delete(id);
    this.queue.delete(id);
  }

  signal(event: Event): void {
    if (event.group) this.signalGroup(event.group);
    else this.#signalOne(event);
  }

  signalGroup(group: Guid): void {
    for (const event of this.all.values()) if (event.group === group) this.#signalOne(event);
  }

  /** Signals the timers that are due. Returns when the next one is, or Infinity. */
  expire(now: () => number): number {
    let next = Infinity;
    for (const event of this.all.values()) {
      if (event.deadline === undefined) continue;
      const time = now();
      if (event.deadline <= time) {
        event.deadline = event.period > 0 ? Math.max(event.deadline + event.period, time + event.period / 2) : undefined;
        this.signal(event);
      }
      next = Math.min(next, event.deadline ?? Infinity);
    }
    return next;
  }

  /** The event to notify next, if the present priority allows any. */
  due(): Event | undefined {
    let best: Event | undefined;
    for (const id of this.queue) {
      const event = this.all.get(id)!;
      if (event.tpl > (best?.tpl ?? this.tpl)) best = event;
    }
    return best;
  }

  /** Call this just before an event's notification function runs. */
  begin(event: Event): void {
    this.queue.delete(event.id);
    if (event.type & EventType.notifySignal) event.signaled = false;
    this.tpl = event.tpl;
  }

  #signalOne(event: Event): void {
    event.signaled = true;
    if (event.type & EventType.notifySignal) this.queue.add(event.id);
  }
}
