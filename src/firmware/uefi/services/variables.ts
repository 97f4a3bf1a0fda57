// The calling convention of the variable services. Their rules are in src/firmware/nvram.

import type { Guid } from "../../../base/guid.ts";
import { guid, struct, u32 } from "../../../base/wire.ts";
import type { Result } from "../../nvram/variable-services.ts";
import { ACCESS_ATTRIBUTES, Attribute } from "../../nvram/protocol.ts";
import { MAX_WRITE_SIZE } from "../../nvram/variable.ts";
import type { Call } from "../call.ts";
import type { Firmware, Service } from "../firmware.ts";
import { errorStatus, fail, Status } from "../status.ts";
import { encodeUcs2 } from "../text.ts";

/** The high half of the monotonic count is kept where EDK II keeps it. */
const COUNT = { name: "MTC", vendor: "eb704011-1402-11d3-8e77-00a0c969723b", attributes: Attribute.NON_VOLATILE | ACCESS_ATTRIBUTES };
const Count = struct("monotonic count", { high: u32 });

function toStatus({ status }: Result): bigint {
  return status === 0 ? Status.SUCCESS : errorStatus(status);
}

/** Reads a variable's name from the argument at `index`, and its vendor from the next argument. */
function identity({ space }: Firmware, call: Call, index: number): [string | undefined, Guid | undefined] {
  const [name, vendor] = [call.pointer(index), call.pointer(index + 1)];
  return [name ? space.string(name) : undefined, vendor ? space.guid(vendor) : undefined];
}

function optionalSize({ space }: Firmware, address: number): number | undefined {
  return address ? space.size(address) : undefined;
}

export const getVariable: Service = (fw, call) => {
  const [attributes, buffer] = [call.pointer(2), call.pointer(4)];
  const result = fw.host.nvram().getVariable(...identity(fw, call, 0), optionalSize(fw, call.pointer(3)), buffer !== 0);
  if (result.data) fw.space.write(buffer, result.data);
  if (result.size !== undefined) call.output(3, result.size);
  if (attributes && result.attributes !== undefined) fw.space.set(attributes, u32, result.attributes);
  return toStatus(result);
};

export const getNextVariableName: Service = (fw, call) => {
  const result = fw.host.nvram().getNextVariableName(...identity(fw, call, 1), optionalSize(fw, call.pointer(0)));
  if (result.name !== undefined) fw.space.write(call.pointer(1), encodeUcs2(result.name));
  if (result.vendor !== undefined) fw.space.set(call.pointer(2), guid, result.vendor);
  if (result.size !== undefined) call.output(0, result.size);
  return toStatus(result);
};

export const setVariable: Service = async (fw, call) => {
  const [size, buffer] = [call.size(3), call.pointer(4)];
  const data = buffer && size <= MAX_WRITE_SIZE ? fw.space.read(buffer, size) : undefined;
  return toStatus(await fw.host.nvram().setVariable(...identity(fw, call, 0), call.u32(2), size, data));
};

export const queryVariableInfo: Service = ({ host, space }, call) => {
  const outputs = [1, 2, 3].map((index) => call.required(index));
  const result = host.nvram().queryVariableInfo(call.u32(0));
  for (const [index, value] of [result.maxStorage, result.remainingStorage, result.maxVariableSize].entries()) {
    if (value !== undefined) space.setPointer(outputs[index]!, value);
  }
  return toStatus(result);
};

export async function nextHighCount({ host }: Firmware): Promise<number> {
  const nvram = host.nvram();
  const kept = nvram.find(COUNT.name, COUNT.vendor)?.data;
  const high = (kept?.length === Count.size ? Count.read(kept).high + 1 : 1) >>> 0;
  const { status, reason } = await nvram.setVariable(COUNT.name, COUNT.vendor, COUNT.attributes, Count.size, Count.encode({ high }));
  return status === 0 ? high : fail("DEVICE_ERROR", `the count cannot be kept: ${reason}`);
}
