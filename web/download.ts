/** How long a download's URL stays valid. The browser starts the download well within this time. */
const URL_LIFETIME_MS = 60_000;

/** Saves a file on the user's computer. */
export function download(content: Blob, name: string): void {
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), URL_LIFETIME_MS);
}
