// The type of the VMM's inspect tree, derived from the `inspect()` methods that make it. The page reads the tree through this type, so
// renaming a field that a panel shows fails the page's type check.

import type * as registry from "../devices/registry.ts";
import type { Vmm } from "./vmm.ts";

type Registered = (typeof registry)[keyof typeof registry];
/** Each device has a node under its module's name, if the machine has that device. */
type DeviceNodes = { [Module in Registered as Module["name"]]?: Module["code"]["instance"] };

export type InspectTree = ReturnType<Vmm["inspect"]> & DeviceNodes;
