// The requests of the backup service. Their framing is that of every integration service.
import { reserved, struct, u8 } from "../../base/wire.ts";

export const Operation = { CHECK: 2, FREEZE: 5, THAW: 6 } as const;
export const Request = struct("backup request", { operation: u8, reserved: reserved(11) });
