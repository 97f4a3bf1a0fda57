// These checks run in `npm run typecheck`. Nothing here is executed.
import { expectTypeOf } from "vitest";
import type { Json, Machine } from "../src/index.ts";
import { inspect, type Inspected } from "./inspect.ts";

declare const vm: Machine;

// A path leads through devices, functions, fields that can be updated, and other workers.
expectTypeOf(await inspect(vm, "memory/usage/written/bytes")).toEqualTypeOf<number>();
expectTypeOf(await inspect(vm, "partition/processor/cs/selector")).toEqualTypeOf<string>();
expectTypeOf(await inspect(vm, "trace/enabled")).toEqualTypeOf<boolean>();
expectTypeOf(await inspect(vm, "paravisor/worker/storvsc/drivers/x/bounced")).toEqualTypeOf<number>();
expectTypeOf(await inspect(vm, "uefi/nvram/phase")).toEqualTypeOf<"pre-boot" | "boot" | "runtime">();

// A device's node has the name of its module, whatever the registry exports that module as.
expectTypeOf<Inspected<"com1">>().toEqualTypeOf<{ [name: string]: Json }>();

// A counter of 64 bits becomes text once a number cannot hold it.
expectTypeOf<Inspected<"partition/counters">["hypercalls"]>().toEqualTypeOf<number | string>();
// A DVD drive counts no writes.
expectTypeOf<Inspected<"storage/luns">[string]["bytesWritten"]>().toEqualTypeOf<number | undefined>();
// Nodes below the depth are not expanded.
expectTypeOf((await inspect(vm, "vmbus", { depth: 1 })).channels).toEqualTypeOf<"…">();
// A node whose `inspect()` declares `InspectNode` has fields of any name.
expectTypeOf<Inspected<"log">>().toEqualTypeOf<{ [name: string]: Json }>();

// @ts-expect-error The tree has no such path.
await inspect(vm, "vmbus/chanels");
// @ts-expect-error A channel has no such field.
expectTypeOf<Inspected<"vmbus/channels">[string]["packets"]>();
