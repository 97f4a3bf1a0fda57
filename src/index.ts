// The public API.
export { ConfigError } from "./base/errors.ts";
export type { Json } from "./base/inspect.ts";
export type { MachineConsole, WaitOptions } from "./machine/console.ts";
export { HaltError } from "./machine/errors.ts";
export type { ExecOptions, ExecResult } from "./machine/exec/client.ts";
export type { CommandLine, GuestProcess, SpawnOptions } from "./machine/exec/command.ts";
export { type InspectOptions, Machine } from "./machine/machine.ts";
export type { FileInput, MachineOptions, Progress } from "./machine/options.ts";
export type { Halt, MachineState } from "./machine/protocol.ts";
