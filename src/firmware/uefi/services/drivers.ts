// The driver model, for drivers that a guest loads. The firmware's own devices are always connected.

import { struct, u32 } from "../../../base/wire.ts";
import { encodePointers, pointer } from "../address-space.ts";
import { callGuest } from "../call.ts";
import type { Firmware, Service } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { type Installed, Open } from "../handles.ts";
import { fail, isError, Status } from "../status.ts";

const DriverBinding = struct("driver binding", { supported: pointer, start: pointer, stop: pointer, version: u32 });

/** Lists the driver bindings, with the highest version first. */
function bindings({ handles, space }: Firmware): Installed[] {
  const versions = handles
    .withProtocol(Protocol.driverBinding)
    .map((installed) => ({ installed, ...space.get(installed.address, DriverBinding) }));
  return versions.sort((a, b) => b.version - a.version).map(({ installed }) => installed);
}

function openingsOf({ handles }: Firmware, controller: number, attribute: number): Installed["openings"] {
  return handles.interfaces.flatMap(({ handle, openings }) =>
    handle === controller ? openings.filter(({ attributes }) => attributes & attribute) : [],
  );
}

function childrenOf(fw: Firmware, controller: number, driver?: number): number[] {
  const openings = openingsOf(fw, controller, Open.byChild).filter(({ agent }) => driver === undefined || agent === driver);
  return [...new Set(openings.map((opening) => opening.controller))];
}

const Connect = { begin: 0, asked: 1, started: 2, child: 3 };
const Local = { index: 0, binding: 1, connected: 2, children: 2 };

export const connectController: Service = (fw, call) => {
  const [controller, remaining] = [call.pointer(0), call.pointer(2)];
  if (call.step === Connect.begin) {
    fw.handles.on(controller);
    call.setLocal(Local.index, 0);
    call.setLocal(Local.connected, Number(fw.devices.some(({ handle, fat, partition }) => handle === controller && (fat || !partition))));
  }
  if (call.step === Connect.asked && !isError(call.result)) {
    const binding = call.local(Local.binding);
    return callGuest(Connect.started, fw.space.get(binding, DriverBinding).start, binding, controller, remaining);
  }
  if (call.step === Connect.started && !isError(call.result)) call.setLocal(Local.connected, 1);

  // The index runs through the drivers, and then from 0 again through the children.
  let index = call.local(Local.index);
  if (call.step !== Connect.child) {
    const binding = bindings(fw)[index]?.address;
    if (binding) {
      call.setLocal(Local.index, index + 1);
      call.setLocal(Local.binding, binding);
      return callGuest(Connect.asked, fw.space.get(binding, DriverBinding).supported, binding, controller, remaining);
    }
    index = 0;
  }
  const child = call.flag(3) ? childrenOf(fw, controller)[index] : undefined;
  if (child === undefined) return call.local(Local.connected) ? Status.SUCCESS : Status.NOT_FOUND;
  call.setLocal(Local.index, index + 1);
  return callGuest(Connect.child, fw.entry(connectController), child, 0, 0, 1);
};

const Disconnect = { begin: 0, childrenStopped: 1, stopped: 2 };

export const disconnectController: Service = (fw, call) => {
  const [controller, wanted, onlyChild] = [call.pointer(0), call.pointer(1), call.pointer(2)];
  if (call.step === Disconnect.begin) {
    if (![controller, wanted || controller, onlyChild || controller].every((handle) => fw.handles.has(handle)))
      fail("INVALID_PARAMETER", "there is no such handle");
    call.setLocal(Local.index, 0);
  }
  if (call.step === Disconnect.childrenStopped) fw.pool.free(call.local(Local.children));
  if (call.step !== Disconnect.begin && isError(call.result)) fail("DEVICE_ERROR", "a driver would not stop");

  const all = bindings(fw);
  for (let index = Math.max(0, call.local(Local.index)); index < all.length; index++) {
    const { handle: driver, address } = all[index]!;
    if ((wanted && driver !== wanted) || !openingsOf(fw, controller, Open.byDriver).some(({ agent }) => agent === driver)) continue;
    const { stop } = fw.space.get(address, DriverBinding);
    const children = childrenOf(fw, controller, driver);
    const stopping = children.filter((child) => !onlyChild || child === onlyChild);
    const childrenDone = call.step === Disconnect.childrenStopped && index === call.local(Local.index);
    if (stopping.length > 0 && !childrenDone) {
      const list = fw.store(encodePointers(stopping));
      call.setLocal(Local.index, index);
      call.setLocal(Local.children, list);
      return callGuest(Disconnect.childrenStopped, stop, address, controller, stopping.length, list);
    }
    if (children.length > 0) continue;
    call.setLocal(Local.index, index + 1);
    return callGuest(Disconnect.stopped, stop, address, controller, 0, 0);
  }
  return Status.SUCCESS;
};
