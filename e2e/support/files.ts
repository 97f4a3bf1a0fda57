import { readFileSync } from "node:fs";

/** Clicks a button, and gives the name and the bytes of the file that the browser saves. */
export async function downloaded(page, label) {
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: label, exact: true }).click()]);
  return { name: download.suggestedFilename(), bytes: readFileSync(await download.path()) };
}

/** Clicks a button, and answers the browser's file picker with these paths. */
export async function pick(page, label, paths) {
  const [picker] = await Promise.all([page.waitForEvent("filechooser"), page.getByRole("button", { name: label, exact: true }).click()]);
  await picker.setFiles(paths);
}

/** Drags files and folders from the desktop to a point of the page, so that Chromium itself decides which element gets them. */
export async function dragFromDesktop(page, files, { x, y }) {
  const browser = await page.context().newCDPSession(page);
  for (const type of ["dragEnter", "dragOver", "drop"]) {
    await browser.send("Input.dispatchDragEvent", { type, x, y, data: { items: [], files, dragOperationsMask: 1 } });
  }
  await browser.detach();
}
