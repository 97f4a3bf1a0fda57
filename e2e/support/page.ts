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

let commands = 0;

/** Types a command at a built guest's prompt, key by key, and gives what it printed. */
export async function typeCommand(page, command) {
  await expect(state(page)).toHaveText("Running");
  const hasBooted = () =>
    window.tabvisor?.console.text.lastIndexOf("tabvisor:~#") > window.tabvisor?.console.text.lastIndexOf("Linux version");
  await page.waitForFunction(hasBooted, null, { timeout: 240_000 });
  const number = ++commands;
  await page.locator(".console .screen").click();
  await page.keyboard.type(`echo "<"${number}; ${command}; echo ">"${number}\n`);
  const pattern = `<${number}\r\n([^]*)>${number}\r\n`;
  const found = await page.waitForFunction((source) => new RegExp(source).exec(window.tabvisor.console.text)?.slice(1), pattern);
  return (await found.jsonValue())[0].replaceAll("\r", "").trim();
}

/** Does something that brings another machine, and waits until the page shows that one. */
export async function replaceMachine(page, action) {
  await page.evaluate(() => void (window.before = window.tabvisor));
  await action();
  await page.waitForFunction(() => window.tabvisor && window.tabvisor !== window.before, null, { timeout: 120_000 });
}

/** Reloads the page, and gives whether it asked first. */
export async function reload(page) {
  let asked = false;
  const accept = (dialog) => ((asked = dialog.type() === "beforeunload"), dialog.accept());
  page.on("dialog", accept);
  await page.reload();
  page.off("dialog", accept);
  return asked;
}

export const tool = (page, name) => page.getByRole("banner").getByRole("button", { name, exact: true });
export const linkOf = (page) => new URL(page.url()).searchParams;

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
