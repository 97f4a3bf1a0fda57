// Events, timers and task priority: UEFI specification, section 7.1.

import { type Call, callGuest, type GuestCall } from "../call.ts";
import { TICK_MS } from "../code.ts";
import { type Event, EventType, MAX_EVENTS, Tpl } from "../events.ts";
import type { Firmware, Service } from "../firmware.ts";
import { EventGroup } from "../guids.ts";
import { nextKey } from "../protocols/text-input.ts";
import { fail, Status } from "../status.ts";

const { timer, runtime, notifyWait, notifySignal } = EventType;
/** These two event types are shorthand for membership of an event group. */
const GROUPS_BY_TYPE: Readonly<Record<number, string>> = {
  0x201: EventGroup.exitBootServices,
  0x6000_0202: EventGroup.virtualAddressChange,
};
const Delay = { cancel: 0, periodic: 1, relative: 2 };
const TIMER_UNITS_PER_MS = 10_000;

function create(fw: Firmware, call: Call, group: string, result: number): void {
  const [type, tpl, notify] = [call.u32(0), call.size(1), call.pointer(2)];
  const implied = GROUPS_BY_TYPE[type];
  const kind = type & ~(timer | runtime);
  if (implied ? group : ![0, notifyWait, notifySignal].includes(kind)) fail("INVALID_PARAMETER", "there is no such type of event");
  if (kind !== 0 && (notify === 0 || tpl <= Tpl.application || tpl > Tpl.high))
    fail("INVALID_PARAMETER", "the event needs a function and a priority");
  const notification = kind === 0 ? {} : { tpl, notify, context: call.word(3) };
  fw.space.setPointer(result, fw.events.create(fw.nextId(), { type, group: implied ?? group, ...notification }));
}

export const createEvent: Service = (fw, call) => create(fw, call, "", call.required(4));
export const createEventEx: Service = (fw, call) => create(fw, call, call.pointer(4) ? call.guid(4) : "", call.required(5));
export const signalEvent: Service = ({ events }, call) => events.signal(events.get(call.pointer(0)));

export function removeEvent({ events, handles }: Firmware, event: Event): void {
  events.close(event);
  handles.registrations = handles.registrations.filter((registration) => registration.event !== event.id);
}

export const closeEvent: Service = (fw, call) => removeEvent(fw, fw.events.get(call.pointer(0)));

export const setTimer: Service = ({ events, host }, call) => {
  const [event, delay, ms] = [events.get(call.pointer(0)), call.u32(1), call.size(2) / TIMER_UNITS_PER_MS];
  if (!(event.type & timer) || delay > Delay.relative) fail("INVALID_PARAMETER", "that is not a timer, or not a kind of delay");
  // A faster timer would be due again before the guest had run an instruction of its own.
  event.period = delay === Delay.periodic ? Math.max(ms, TICK_MS) : 0;
  event.deadline = delay === Delay.cancel ? undefined : host.now() + ms;
};

/** Returns whether the event is signaled, and clears the signal. If it is not signaled, its wait notification is queued. */
function poll(fw: Firmware, event: Event): boolean {
  if (event.type & notifySignal) fail("INVALID_PARAMETER", "an event that notifies on signal cannot be waited for");
  if (event.signaled || (event.key && nextKey(fw)) || (event.pointer && fw.host.screen?.mouse.hasReport)) {
    event.signaled = false;
    return true;
  }
  if (event.type & notifyWait && event.notify) fw.events.queue.add(event.id);
  return false;
}

export const checkEvent: Service = async (fw, call) => {
  const event = fw.events.get(call.pointer(0));
  if (call.step > 0 && !event.signaled) return Status.NOT_READY;
  if (poll(fw, event)) return Status.SUCCESS;
  if (fw.events.due()) return fw.afterNotifications(1);
  await fw.idleIfPolling();
  return Status.NOT_READY;
};

export const waitForEvent: Service = async (fw, call) => {
  const [count, list] = [call.size(0), call.required(1)];
  if (count === 0 || count > MAX_EVENTS) fail("INVALID_PARAMETER", `cannot wait for ${count} events`);
  if (fw.events.tpl !== Tpl.application) fail("UNSUPPORTED", "only an application's priority may wait");
  for (let index = 0; index < count; index++) {
    call.output(2, index);
    if (poll(fw, fw.events.get(fw.space.pointer(list + index * 8)))) return Status.SUCCESS;
  }
  if (call.step > 0) await fw.idle(TICK_MS);
  return fw.afterNotifications(1);
};

/** The guest's side of the firmware handles short stalls without calling this. See code.ts. */
export const stall: Service = async (fw, call) => {
  if (call.step === 0) call.setLocal(0, Math.min(Math.ceil(fw.host.now() + call.size(0) / 1000) + 1, Number.MAX_SAFE_INTEGER));
  await fw.idle(Math.min(call.local(0) - fw.host.now(), TICK_MS));
  return fw.host.now() < call.local(0) ? fw.afterNotifications(1) : Status.SUCCESS;
};

function setTpl({ events }: Firmware, call: Call): number {
  const [old, tpl] = [events.tpl, Math.min(call.size(0), Tpl.high)];
  if ((old === Tpl.high) !== (tpl === Tpl.high)) call.setInterrupts(old === Tpl.high);
  events.tpl = tpl;
  return old;
}

export const raiseTpl: Service = setTpl;
export const restoreTpl: Service = (fw, call) => void setTpl(fw, call);

const Notifying = { result: 0, tpl: 1 };

/** Returns `result` after running the notification functions that are due. While they run, the frame's exits go to `notify`. */
export function finishWith({ events }: Firmware, call: Call, result: bigint): bigint | GuestCall {
  const event = events.due();
  if (!event) return result;
  call.setLocalStatus(Notifying.result, result);
  call.setLocal(Notifying.tpl, events.tpl);
  events.begin(event);
  return callGuest(1, event.notify, event.id, event.context);
}

/** This service does no work itself. Calling it runs the notification functions that are due, as calling any service does. */
export const notify: Service = ({ events }, call) => {
  if (call.step === 0) return Status.SUCCESS;
  events.tpl = call.local(Notifying.tpl) & Tpl.high;
  return call.localStatus(Notifying.result);
};
