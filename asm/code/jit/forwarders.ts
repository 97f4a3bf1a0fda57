// The functions that every module has after its regions, which pass their calls on to the slow paths. If a region called
// the processor's module itself, the engine would keep its table of imports in two registers throughout.

import { beginFunction, get, parameter, TEMPORARY_64 } from "./code";
import { addFunction, callHelper, callPrivate } from "./module";
import { bail, commitCopy, resolveAccess } from "./runtime";
import * as w from "./wasm";

export const RESOLVE_ACCESS: u32 = 0;
export const BAIL: u32 = 1;
export const COMMIT_COPY: u32 = 2;

const SITE_PARAMETERS: u32 = 5;

@inline export function callForwarder(forwarder: u32): void {
  callPrivate(forwarder);
}

function addForwarder(helper: u32, signature: string, parameters: u32): void {
  beginFunction();
  for (let number: u32 = 0; number < parameters; number++) parameter(TEMPORARY_64 + number);
  for (let number: u32 = 0; number < parameters; number++) get(TEMPORARY_64 + number);
  callHelper(helper, signature, w.RETURN_CALL);
  addFunction(signature, "helper-", helper);
}

export function addForwarders(): void {
  addForwarder(resolveAccess.index, "lllll:i", SITE_PARAMETERS);
  addForwarder(bail.index, "lllll:", SITE_PARAMETERS);
  addForwarder(commitCopy.index, ":", 0);
}
