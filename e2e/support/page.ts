import { expect } from "tabvisor/playwright";

export const screen = (page) => page.locator(".xterm-rows");
export const state = (page) => page.getByRole("status", { name: "Machine state" });

export async function expectPrompt(page) {
  await expect(screen(page)).toContainText("tabvisor:~#", { timeout: 240_000 });
}

export async function openPanel(page, name) {
  await page.getByRole("tab", { name, exact: true }).click();
  return page.getByRole("region", { name, exact: true });
}

/** Answers the question that the page asks before it throws work away. */
export async function answer(page, button) {
  await page.getByRole("dialog").getByRole("button", { name: button, exact: true }).click();
}

/** Replaces what a field holds, key by key. */
export async function typeInto(field, text) {
  await field.click();
  await field.press("ControlOrMeta+a");
  await field.press("Backspace");
  await field.pressSequentially(text);
}

/** Drops files, given as { name: bytes }, on an element. */
export async function drop(locator, files) {
  const lists = Object.entries(files).map(([name, bytes]) => [name, [...bytes]]);
  const dataTransfer = await locator.page().evaluateHandle((entries) => {
    const transfer = new DataTransfer();
    for (const [name, bytes] of entries) transfer.items.add(new File([Uint8Array.from(bytes)], name));
    return transfer;
  }, lists);
  await locator.dispatchEvent("drop", { dataTransfer });
}
