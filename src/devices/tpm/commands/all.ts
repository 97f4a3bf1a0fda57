import type { Command, Commands } from "../engine/command.ts";
import { CommandCode, type CommandName } from "../protocol/constants.ts";
import { ATTESTATION } from "./attestation.ts";
import { capabilityCommands } from "./capabilities.ts";
import { CONTEXTS } from "./contexts.ts";
import { CRYPTOGRAPHY } from "./cryptography.ts";
import { DUPLICATION } from "./duplication.ts";
import { HIERARCHY } from "./hierarchy.ts";
import { NV } from "./nv.ts";
import { OBJECTS } from "./objects.ts";
import { PCRS } from "./pcrs.ts";
import { POLICY } from "./policy.ts";
import { POLICY_AUTHORITIES } from "./policy-authorities.ts";
import { SEQUENCES } from "./sequences.ts";
import { SESSIONS } from "./sessions.ts";
import { SYSTEM } from "./system.ts";

// oxfmt-ignore
const ALL: Commands = {
  ...ATTESTATION, ...CONTEXTS, ...CRYPTOGRAPHY, ...DUPLICATION, ...HIERARCHY, ...NV, ...OBJECTS, ...PCRS, ...POLICY, ...POLICY_AUTHORITIES,
  ...SEQUENCES, ...SESSIONS, ...SYSTEM, ...capabilityCommands(() => COMMANDS),
};

/** Every command, in the order of the codes. */
export const COMMANDS: ReadonlyMap<number, Command & { name: string }> = new Map(
  Object.entries(CommandCode).map(([name, code]) => [code, { ...ALL[name as CommandName]!, name }]),
);
