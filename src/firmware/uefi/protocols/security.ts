// The policy that LoadImage asks, offered as the Platform Initialization specification's two security protocols.

import { succeed } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { measureImage } from "../measure/boot.ts";
import { parsePe } from "../pe.ts";
import { describeImage } from "../services/images.ts";
import { fail } from "../status.ts";

const authenticate: Service = async (fw, call) => {
  const [path, buffer] = [call.pointer(1), call.pointer(2)];
  // A call without a buffer asks whether drivers may start on the device, which is always allowed.
  if (!buffer) return;
  const file = fw.space.read(buffer, call.size(3));
  parsePe(file);
  const { builtKernel } = await fw.host.directBoot();
  const nodes = path ? fw.space.path(path) : [];
  const name = describeImage(fw, nodes);
  const { allowed, reason } = await fw.host.nvram().checkImage(name, file, builtKernel);
  if (!allowed) fail("ACCESS_DENIED", `Secure Boot refused it: ${reason}`);
  await measureImage(fw, name, nodes, buffer, file);
};

/** The firmware never calls the older protocol. It is installed because loaders that replace the policy expect to find it. */
export const SECURITY: ServiceTable = { FileAuthenticationState: succeed, FileAuthentication: authenticate };

export function installSecurity(fw: Firmware): void {
  const [older, newer] = fw.entries(SECURITY).map((entry) => fw.storeInterface(entry));
  fw.handles.install(0, [
    [Protocol.security, older!],
    [Protocol.security2, newer!],
  ]);
}
