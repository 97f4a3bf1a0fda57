// The table of boot services, and those that belong to no larger group: UEFI specification, sections 4.4 and 7.5.

import { crc32 } from "../../../base/crc32.ts";
import { logger } from "../../../base/log.ts";
import { u32, u64 } from "../../../base/wire.ts";
import { callGuest, succeed, unsupported } from "../call.ts";
import { checkCommandLineArrived } from "../command-line.ts";
import type { Service, ServiceTable } from "../firmware.ts";
import { EventType } from "../events.ts";
import { EventGroup } from "../guids.ts";
import { measureAction } from "../measure/boot.ts";
import { restoreTerminal } from "../protocols/text-output.ts";
import { fail, Status } from "../status.ts";
import { setConfigurationTable, updateSystemTable } from "../tables.ts";
import { connectController, disconnectController } from "./drivers.ts";
import * as events from "./events.ts";
import * as images from "./images.ts";
import * as memory from "./memory.ts";
import * as protocols from "./protocols.ts";
import { nextHighCount } from "./variables.ts";

const log = logger("uefi");

const Exit = { begin: 0, warned: 1, timerStopped: 2, notified: 3 };

const exitBootServices: Service = async (fw, call) => {
  const { events: all, globals } = fw;
  switch (call.step) {
    case Exit.begin:
      all.signalGroup(EventGroup.beforeExitBootServices);
      return fw.afterNotifications(Exit.warned);
    case Exit.warned:
      if (call.size(1) !== fw.pages.key) fail("INVALID_PARAMETER", "the memory map has changed");
      await measureAction(fw, "exiting");
      await measureAction(fw, "exited");
      return callGuest(Exit.timerStopped, fw.routine("stopTimer"));
    case Exit.timerStopped:
      for (const event of all.all.values()) event.deadline = undefined;
      all.signalGroup(EventGroup.exitBootServices);
      return fw.afterNotifications(Exit.notified);
    default:
      for (const event of all.all.values())
        if (!(event.type & EventType.runtime) && event.group !== EventGroup.virtualAddressChange) events.removeEvent(fw, event);
      updateSystemTable(fw.memory, globals.data, {
        inputHandle: 0,
        input: 0,
        outputHandle: 0,
        output: 0,
        errorHandle: 0,
        error: 0,
        bootServices: 0,
      });
      await restoreTerminal(fw);
      await checkCommandLineArrived(fw);
      call.setInterrupts(false);
      for (const dropped of [fw.files, fw.volumes, fw.pool.chunks]) dropped.clear();
      fw.host.nvram().exitBootServices();
      globals.exited = true;
      log.info("boot services have ended");
      return Status.SUCCESS;
  }
};

const getNextMonotonicCount: Service = async (fw, call) => {
  const result = call.required(0);
  const count = fw.globals.monotonicCount ?? BigInt(await nextHighCount(fw)) << 32n;
  fw.globals.monotonicCount = BigInt.asUintN(64, count + 1n);
  fw.space.set(result, u64, count);
};

const calculateCrc32: Service = ({ space }, call) => {
  if (call.size(1) === 0) fail("INVALID_PARAMETER", "there is no data");
  space.set(call.required(2), u32, crc32(space.read(call.required(0), call.size(1))));
};

export const BOOT_SERVICES: ServiceTable = {
  RaiseTPL: events.raiseTpl,
  RestoreTPL: events.restoreTpl,
  AllocatePages: memory.allocatePages,
  FreePages: memory.freePages,
  GetMemoryMap: memory.getMemoryMap,
  AllocatePool: memory.allocatePool,
  FreePool: memory.freePool,
  CreateEvent: events.createEvent,
  SetTimer: events.setTimer,
  WaitForEvent: events.waitForEvent,
  SignalEvent: events.signalEvent,
  CloseEvent: events.closeEvent,
  CheckEvent: events.checkEvent,
  InstallProtocolInterface: protocols.installProtocolInterface,
  ReinstallProtocolInterface: protocols.reinstallProtocolInterface,
  UninstallProtocolInterface: protocols.uninstallProtocolInterface,
  HandleProtocol: protocols.handleProtocol,
  Reserved: unsupported,
  RegisterProtocolNotify: protocols.registerProtocolNotify,
  LocateHandle: protocols.locateHandle,
  LocateDevicePath: protocols.locateDevicePath,
  InstallConfigurationTable: (fw, call) => setConfigurationTable(fw.memory, fw.globals.data, call.guid(0), call.pointer(1)),
  LoadImage: images.loadImage,
  StartImage: images.startImage,
  Exit: images.exit,
  UnloadImage: images.unloadImage,
  ExitBootServices: exitBootServices,
  GetNextMonotonicCount: getNextMonotonicCount,
  Stall: events.stall,
  // A slow host or a slow disk must not reset a loader that is making progress, so the watchdog never fires.
  SetWatchdogTimer: succeed,
  ConnectController: connectController,
  DisconnectController: disconnectController,
  OpenProtocol: protocols.openProtocol,
  CloseProtocol: protocols.closeProtocol,
  OpenProtocolInformation: protocols.openProtocolInformation,
  ProtocolsPerHandle: protocols.protocolsPerHandle,
  LocateHandleBuffer: protocols.locateHandleBuffer,
  LocateProtocol: protocols.locateProtocol,
  InstallMultipleProtocolInterfaces: protocols.installMultipleProtocolInterfaces,
  UninstallMultipleProtocolInterfaces: protocols.uninstallMultipleProtocolInterfaces,
  CalculateCrc32: calculateCrc32,
  CopyMem: memory.copyMem,
  SetMem: memory.setMem,
  CreateEventEx: events.createEventEx,
};
