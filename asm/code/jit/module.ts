// Collects functions into a module. A module costs far more than a function, so regions are compiled in batches.

import { append, beginSized, byte, cursor, digits, endSized, name, seek, unsigned } from "./bytes";
import { declareLocals, hintCount } from "./code";
import { BATCH_CODE, BATCH_HINTS, BATCH_NAMES, BODY, BODY_HINTS, LOCAL_CALLS, MODULE_BYTES } from "./layout";
import * as w from "./wasm";

const MAX_FUNCTIONS: u32 = 256;
const FULL_CODE_BYTES: u32 = 512 << 10;
const FULL_HINT_BYTES: u32 = 128 << 10;
/** Functions that follow a module's regions, for those alone to call. */
const MAX_PRIVATE_FUNCTIONS: u32 = 3;
const MAX_IMPORTS: u32 = 0x4000;
const MAX_SIGNATURES: u32 = 64;
const MAX_LOCAL_CALLS: u32 = 0x1_0000;
// Added to the number of an import that is no function of the processor's table.
const FROM_HUB: u32 = 0x4000;
const FROM_REGIONS: u32 = 0x8000;

const SECTION_CUSTOM: u32 = 0;
const SECTION_TYPES: u32 = 1;
const SECTION_IMPORTS: u32 = 2;
const SECTION_FUNCTIONS: u32 = 3;
const SECTION_TABLES: u32 = 4;
const SECTION_EXPORTS: u32 = 7;
const SECTION_CODE: u32 = 10;

const SIGNATURES = memory.data(MAX_SIGNATURES * 4, 4);
let signatureCount: u32 = 0;
/** Each a u16 number and a u16 type. */
const IMPORTS = memory.data(MAX_IMPORTS * 4, 4);
export let importCount: u32 = 0;

/** How many LOCAL_CALLS there are. */
let localCalls: u32 = 0;
/** Those after this many are in the function that is being emitted. */
let placedCalls: u32 = 0;

@unmanaged
class FunctionRecord {
  type!: u32;
  hintsEnd!: usize;
  nameEnd!: usize;
}

const FUNCTIONS = memory.data((MAX_FUNCTIONS + MAX_PRIVATE_FUNCTIONS) * 12, 4);
export let functionCount: u32 = 0;
let codeEnd: usize = BATCH_CODE;
let hintsEnd: usize = BATCH_HINTS;
let namesEnd: usize = BATCH_NAMES;

@inline function functionAt(index: u32): FunctionRecord {
  return changetype<FunctionRecord>(FUNCTIONS + index * 12);
}

/** A signature is a string literal: parameters, a colon, results. `i` is i32, `l` i64, `f` f32, `d` f64 and `v` v128. */
export function typeIndex(signature: string): u32 {
  const pointer = changetype<u32>(signature);
  let index: u32 = 0;
  while (index < signatureCount && load<u32>(SIGNATURES + (index << 2)) != pointer) index++;
  if (index == signatureCount) store<u32>(SIGNATURES + (signatureCount++ << 2), pointer);
  return index;
}

/** The index, in this module, of a function of the processor's table. */
export function importHelper(tableIndex: u32, signature: string): u32 {
  let index: u32 = 0;
  while (index < importCount && load<u16>(IMPORTS + (index << 2)) != tableIndex) index++;
  if (index == importCount) store<u32>(IMPORTS + (importCount++ << 2), tableIndex | (typeIndex(signature) << 16));
  return index;
}

/** Calls a function of the processor: pass its `.index`. */
export function callHelper(tableIndex: u32, signature: string, opcode: u32 = w.CALL): void {
  byte(opcode);
  unsigned(importHelper(tableIndex, signature));
}

/** `opcode` is CALL or RETURN_CALL. */
export function callHub(opcode: u32, hubFunction: u32, signature: string): void {
  byte(opcode);
  unsigned(importHelper(FROM_HUB + hubFunction, signature));
}

function nameLocalCallee(number: u32): void {
  store<u32>(LOCAL_CALLS + (localCalls++ << 2), cursor);
  store<u16>(cursor, number);
  seek(cursor + 2);
}

/** `firstSlot` is that of this module's first function. Earlier ones are imported. */
export function callRegion(opcode: u32, slot: u32, firstSlot: u32, signature: string): void {
  byte(opcode);
  if (slot < firstSlot) return unsigned(importHelper(FROM_REGIONS + slot, signature));
  nameLocalCallee(slot - firstSlot);
}

export function callPrivate(number: u32): void {
  byte(w.CALL);
  nameLocalCallee(MAX_FUNCTIONS + number);
}

/** Code that the survey emits is thrown away, and so are its calls. */
export function discardFunction(): void {
  localCalls = placedCalls;
}

function resolveLocalCalls(exported: u32): void {
  for (let index: u32 = 0; index < localCalls; index++) {
    const at = load<u32>(LOCAL_CALLS + (index << 2));
    const number = <u32>load<u16>(at);
    const callee = importCount + (number < MAX_FUNCTIONS ? number : exported + number - MAX_FUNCTIONS);
    store<u16>(at, (callee & 0x7f) | 0x80 | ((callee >> 7) << 8));
  }
}

export function batchBytes(): u32 {
  return codeEnd - BATCH_CODE;
}

/** While this is false, every buffer still has room for the largest region. */
export function isBatchFull(): bool {
  if (functionCount == MAX_FUNCTIONS || batchBytes() > FULL_CODE_BYTES || hintsEnd - BATCH_HINTS > FULL_HINT_BYTES) return true;
  return importCount > MAX_IMPORTS / 2 || localCalls > MAX_LOCAL_CALLS / 2;
}

/** Adds the function that code.ts has emitted, under the name that profilers show: a prefix and an address. */
export function addFunction(signature: string, prefix: string, address: u64): void {
  byte(w.END);
  const bodyEnd = cursor;
  seek(codeEnd);
  const start = beginSized();
  declareLocals();
  const declarations = <u32>(cursor - start);
  for (; placedCalls < localCalls; placedCalls++) {
    const call = LOCAL_CALLS + (placedCalls << 2);
    store<u32>(call, load<u32>(call) - BODY + cursor);
  }
  append(BODY, bodyEnd);
  endSized(start);
  codeEnd = cursor;

  seek(hintsEnd);
  unsigned(hintCount);
  for (let index: u32 = 0; index < hintCount; index++) {
    const hint = load<u32>(BODY_HINTS + (index << 2));
    unsigned(declarations + (hint >> 1));
    byte(1);
    byte(hint & 1);
  }
  hintsEnd = cursor;

  seek(namesEnd);
  name(prefix);
  digits(address, 16);
  store<u8>(namesEnd, cursor - namesEnd - 1);
  namesEnd = cursor;

  const record = functionAt(functionCount++);
  record.type = typeIndex(signature);
  record.hintsEnd = hintsEnd;
  record.nameEnd = namesEnd;
}

function beginSection(id: u32): usize {
  byte(id);
  return beginSized();
}

function numberAsName(value: u32): void {
  const start = cursor;
  byte(0);
  digits(value, 10);
  store<u8>(start, cursor - start - 1);
}

function writeValueTypes(signature: string, start: i32, end: i32): void {
  unsigned(end - start);
  for (let at = start; at < end; at++) {
    let kind: u32 = 0;
    while ("ilfdv".charCodeAt(kind) != signature.charCodeAt(at)) kind++;
    byte(w.TYPE_I32 - kind);
  }
}

function writeTypes(): void {
  const section = beginSection(SECTION_TYPES);
  unsigned(signatureCount);
  for (let index: u32 = 0; index < signatureCount; index++) {
    const signature = changetype<string>(load<u32>(SIGNATURES + (index << 2)));
    const colon = signature.indexOf(":");
    byte(0x60);
    writeValueTypes(signature, 0, colon);
    writeValueTypes(signature, colon + 1, signature.length);
  }
  endSized(section);
}

function writeImports(): void {
  const section = beginSection(SECTION_IMPORTS);
  unsigned(importCount + 1);
  name("env");
  name("memory");
  // A shared memory, of at least its present size.
  byte(2);
  byte(3);
  unsigned(memory.size());
  unsigned(0x1_0000);
  for (let index: u32 = 0; index < importCount; index++) {
    const number = <u32>load<u16>(IMPORTS + (index << 2));
    name(number >= FROM_REGIONS ? "region" : number >= FROM_HUB ? "hub" : "cpu");
    numberAsName(number & (number >= FROM_REGIONS ? FROM_REGIONS - 1 : FROM_HUB - 1));
    byte(0);
    unsigned(load<u16>(IMPORTS + (index << 2), 2));
  }
  endSized(section);
}

function writeDeclarations(exported: u32, tableSize: u32): void {
  let section = beginSection(SECTION_FUNCTIONS);
  unsigned(functionCount);
  for (let index: u32 = 0; index < functionCount; index++) unsigned(functionAt(index).type);
  endSized(section);
  if (tableSize) {
    section = beginSection(SECTION_TABLES);
    byte(1);
    byte(0x70);
    byte(1);
    unsigned(tableSize);
    unsigned(tableSize);
    endSized(section);
  }
  section = beginSection(SECTION_EXPORTS);
  unsigned(exported + <u32>(tableSize != 0));
  for (let index: u32 = 0; index < exported; index++) {
    numberAsName(index);
    byte(0);
    unsigned(importCount + index);
  }
  if (tableSize) {
    name("table");
    byte(1);
    byte(0);
  }
  endSized(section);
}

/** Writes each function's index, and then its hints or its name. */
function writePerFunction(start: usize, hints: bool): void {
  unsigned(functionCount);
  for (let index: u32 = 0; index < functionCount; index++) {
    const end = hints ? functionAt(index).hintsEnd : functionAt(index).nameEnd;
    unsigned(importCount + index);
    append(start, end);
    start = end;
  }
}

export function discardModule(): void {
  importCount = functionCount = localCalls = placedCalls = 0;
  codeEnd = BATCH_CODE;
  hintsEnd = BATCH_HINTS;
  namesEnd = BATCH_NAMES;
}

/** Writes the module to MODULE_BYTES, returns its length, and starts the next. It exports its first functions by their numbers. */
export function finishModule(exported: u32, tableSize: u32): u32 {
  store<u64>(MODULE_BYTES, 0x1_6d73_6100);
  seek(MODULE_BYTES + 8);
  resolveLocalCalls(exported);
  writeTypes();
  writeImports();
  writeDeclarations(exported, tableSize);

  let section = beginSection(SECTION_CUSTOM);
  name("metadata.code.branch_hint");
  writePerFunction(BATCH_HINTS, true);
  endSized(section);

  section = beginSection(SECTION_CODE);
  unsigned(functionCount);
  append(BATCH_CODE, codeEnd);
  endSized(section);

  section = beginSection(SECTION_CUSTOM);
  name("name");
  const functionNames = beginSection(1);
  writePerFunction(BATCH_NAMES, false);
  endSized(functionNames);
  endSized(section);

  discardModule();
  return cursor - MODULE_BYTES;
}
