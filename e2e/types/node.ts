import { MessageChannel } from "node:worker_threads";
import { Machine } from "tabvisor";
import plugin from "tabvisor/vite";

export const name: string = plugin().name;
await Machine.start({ kernel: Buffer.alloc(1), initrd: new URL("file:///initrd") });
await Machine.receive(new MessageChannel().port1);
// @ts-expect-error An object is no port.
await Machine.receive({});
