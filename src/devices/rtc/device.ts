import * as aml from "../../firmware/acpi/aml.ts";
import { isaDevice } from "../../firmware/acpi/dsdt.ts";
import type { DeviceContext } from "../device.ts";
import { Rtc, RTC_PORT, RTC_PORT_COUNT } from "./rtc.ts";

const IRQ = 8;

export function create({ partition }: DeviceContext): Rtc {
  const rtc = new Rtc(Date.now, partition.interruptLine(IRQ));
  partition.addPorts(RTC_PORT, RTC_PORT_COUNT, rtc);
  return rtc;
}

export function acpi(): aml.Aml[] {
  return [isaDevice("RTC0", "PNP0B00", 0, aml.ioPorts(RTC_PORT, RTC_PORT_COUNT), IRQ)];
}
