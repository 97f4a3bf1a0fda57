// The hierarchies' passwords and policies, clearing, and the protection against dictionary attacks.

import { digestSize } from "../crypto/hash.ts";
import { as, command, type Commands, HIERARCHIES, HIERARCHY_AUTH, permanent } from "../engine/command.ts";
import { trimmed } from "../engine/state.ts";
import { oneOf, u32, yesNo } from "../protocol/codec.ts";
import { Handle } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { Digest, HashAlgOrNull } from "../protocol/structures.ts";

const LOCKOUT = as("user", permanent(Handle.LOCKOUT));
const CLEARER = as("user", permanent(Handle.LOCKOUT, Handle.PLATFORM));

export const HIERARCHY: Commands = {
  // Only the platform could switch a hierarchy on, or another one off.
  HierarchyControl: command({
    handles: { authHandle: as("user", permanent(...HIERARCHIES)) },
    input: { enable: oneOf([...HIERARCHIES, Handle.PLATFORM_NV], "VALUE", u32), state: yesNo },
    nv: true,
    extensive: true,
    run({ volatile }, { authHandle, enable, state }) {
      if (enable !== authHandle.handle) refuse("AUTH_TYPE");
      if (state) return;
      volatile.disabled.push(enable);
      volatile.objects = volatile.objects.filter(({ hierarchy }) => hierarchy !== enable);
    },
  }),
  SetPrimaryPolicy: command({
    handles: { authHandle: HIERARCHY_AUTH },
    input: { authPolicy: Digest, hashAlg: HashAlgOrNull },
    nv: true,
    run(state, { authHandle, authPolicy, hashAlg }) {
      if (authPolicy.length !== digestSize(hashAlg)) refuse("SIZE", "authPolicy");
      Object.assign(state.hierarchy(authHandle.handle), { policy: authPolicy, policyAlg: hashAlg });
    },
  }),
  HierarchyChangeAuth: command({
    handles: { authHandle: HIERARCHY_AUTH },
    input: { newAuth: Digest },
    nv: true,
    run: (state, { authHandle, newAuth }) => void (state.hierarchy(authHandle.handle).auth = trimmed(newAuth)),
  }),
  Clear: command({
    handles: { authHandle: CLEARER },
    nv: true,
    extensive: true,
    run: (state) => (state.contents.disableClear ? refuse("DISABLED") : state.clear()),
  }),
  ClearControl: command({
    handles: { auth: CLEARER },
    input: { disable: yesNo },
    nv: true,
    run: ({ contents }, { disable }) => void (contents.disableClear = disable || refuse("AUTH_FAIL")),
  }),
  DictionaryAttackLockReset: command({
    handles: { lockHandle: LOCKOUT },
    nv: true,
    run: ({ counters }) => void (counters.failedTries = 0),
  }),
  DictionaryAttackParameters: command({
    handles: { lockHandle: LOCKOUT },
    input: { maxTries: u32, recoveryTime: u32, lockoutRecovery: u32 },
    nv: true,
    run: ({ contents }, { maxTries, recoveryTime, lockoutRecovery }) =>
      void Object.assign(contents, { maxTries, recoveryTime, lockoutRecovery }),
  }),
};
