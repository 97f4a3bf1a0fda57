import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { VsockDevice } from "./device.ts";
import { type MachineVsock, VsockPart } from "./part.ts";

export interface VsockApi {
  /** Connections to and from the guest's AF_VSOCK sockets, which need no network. */
  readonly vsock: MachineVsock;
}

/** Hyper-V sockets. A guest sees nothing of this device until somebody connects. */
export const vsock = defineModule({
  name: "vsock",
  code: inFolder<VsockDevice>("vsock"),
  needs: [vmbus],
  part: (owner) => new VsockPart(owner),
  api: (_, part): VsockApi => ({ vsock: { connect: (port) => part.connect(port), listen: (port) => part.listen(port) } }),
});
