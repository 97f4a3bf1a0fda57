// The type of the VMM's inspect tree, derived from the `inspect()` methods that make it. The page reads the tree through this type, so
// renaming a field that a panel shows fails the page's type check.

import type * as registry from "../devices/registry.ts";
import type { Vmm } from "./vmm.ts";

/** Each device has a node under the name that the registry exports it by, if the machine has that device. */
type DeviceNodes = { -readonly [Name in keyof typeof registry]?: (typeof registry)[Name]["code"]["instance"] };

export type InspectTree = ReturnType<Vmm["inspect"]> & DeviceNodes;
