// The public API of `tabvisor/storvsc`: the paravisor's storage driver, and a host to try it against.
export { StorvscDisk } from "./paravisor/storvsc/disk.ts";
export { type ScsiRequest, StorvscDriver } from "./paravisor/storvsc/driver.ts";
export { StorvscError, type StorvscErrorCode } from "./paravisor/storvsc/errors.ts";
export { type FakeAnswer, type FakeDisk, type FakeOptions, type FakeRequest, FakeStorvsp } from "./paravisor/storvsc/fake-storvsp.ts";
export { StorvscManager } from "./paravisor/storvsc/manager.ts";
export type { RingSizes } from "./vmbus/client.ts";
