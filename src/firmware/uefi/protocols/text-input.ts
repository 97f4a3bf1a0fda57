// EFI_SIMPLE_TEXT_INPUT_PROTOCOL and its extended form: UEFI specification, sections 12.2 and 12.3.
// A key leaves the UART or the keyboard only when a loader reads it, so what is typed ahead reaches the operating system.

import { reserved, struct, u8, u16, u32 } from "../../../base/wire.ts";
import { type Call, callGuest, type Outcome, succeed } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { fail, Status } from "../status.ts";
import { decodeKey, type Key, LONGEST_KEY, translateKey } from "./keys.ts";

const InputKey = struct("input key", { scan: u16, character: u16 });
const KeyData = struct("key data", { scan: u16, character: u16, shift: u32, toggles: u8, padding: reserved(3) });
const [SHIFT_VALID, LEFT_SHIFT, LEFT_CONTROL, LEFT_ALT] = [0x8000_0000, 0x2, 0x8, 0x20];
const CONTROL_TO_LETTER = 0x60;
/** How long the rest of an escape sequence may take. */
const ESCAPE_WAIT_MS = 50;
export const MAX_KEY_NOTIFICATIONS = 64;
/** One call drops at most this many bytes of meaningless input. */
const MAX_SKIPPED = 64;

function keyboardKey({ host }: Firmware): Key | undefined {
  const keyboard = host.screen?.keyboard;
  for (let pressed = keyboard?.peekKey(); pressed; keyboard?.takeKey(), pressed = keyboard?.peekKey()) {
    const key = translateKey(pressed);
    if (key.scan || key.character) return key;
  }
  return undefined;
}

function terminalKey({ host, globals }: Firmware): Key | undefined {
  for (let skipped = 0; skipped < MAX_SKIPPED; skipped++) {
    const bytes = host.serial.peek(LONGEST_KEY);
    if (bytes.length === 0) return undefined;
    const key = decodeKey(bytes, host.now() - (globals.escapeSince ?? Infinity) >= ESCAPE_WAIT_MS);
    if (!key) return void (globals.escapeSince ??= host.now());
    if (key.scan || key.character) return key;
    host.serial.consume(key.length);
    globals.escapeSince = undefined;
  }
  return undefined;
}

/** The key that a read would give. */
export function nextKey(fw: Firmware): Key | undefined {
  return keyboardKey(fw) ?? terminalKey(fw);
}

export function consumeKey({ host, globals }: Firmware, { length }: Key): void {
  if (length === 0) return host.screen?.keyboard.takeKey();
  host.serial.consume(length);
  globals.escapeSince = undefined;
}

async function readKey(fw: Firmware, call: Call, extended: boolean): Promise<Outcome> {
  if (call.step > 0) return Status.SUCCESS;
  const result = call.required(1);
  const key = nextKey(fw);
  if (!key) return fw.idleIfPolling().then(() => Status.NOT_READY);
  const { scan, control } = key;
  const shift = SHIFT_VALID + (control ? LEFT_CONTROL : 0) + (key.shift ? LEFT_SHIFT : 0) + (key.alt ? LEFT_ALT : 0);
  const data = { scan, character: key.character + (control ? CONTROL_TO_LETTER : 0), shift };
  if (extended) fw.space.set(result, KeyData, data);
  else fw.space.set(result, InputKey, key);
  consumeKey(fw, key);
  const listener = fw.keyNotifications.find(
    (each) => each.scan === scan && each.character === data.character && (each.shift === 0 || each.shift === data.shift),
  );
  if (!listener) return Status.SUCCESS;
  fw.space.set(call.localAddress(0), KeyData, data);
  return callGuest(1, listener.notify, call.localAddress(0));
}

const registerKeyNotify: Service = (fw, call) => {
  const { scan, character, shift } = fw.space.get(call.required(1), KeyData);
  const [notify, result] = [call.required(2), call.required(3)];
  if (fw.keyNotifications.length >= MAX_KEY_NOTIFICATIONS)
    fail("OUT_OF_RESOURCES", `there are at most ${MAX_KEY_NOTIFICATIONS} key notifications`);
  const id = fw.nextId();
  fw.keyNotifications.push({ id, scan, character, shift, notify });
  fw.space.setPointer(result, id);
};

const unregisterKeyNotify: Service = ({ keyNotifications }, call) => {
  const index = keyNotifications.findIndex(({ id }) => id === call.pointer(1));
  if (index < 0) fail("INVALID_PARAMETER", "there is no such key notification");
  keyNotifications.splice(index, 1);
};

export const TEXT_INPUT: ServiceTable = { Reset: succeed, ReadKeyStroke: (fw, call) => readKey(fw, call, false) };
export const TEXT_INPUT_EX: ServiceTable = { Reset: succeed, ReadKeyStrokeEx: (fw, call) => readKey(fw, call, true) };
/** The functions that follow the event in the extended protocol's structure. */
export const TEXT_INPUT_EX_STATE: ServiceTable = {
  SetState: succeed,
  RegisterKeyNotify: registerKeyNotify,
  UnregisterKeyNotify: unregisterKeyNotify,
};
