/** How long a download's URL stays valid. The browser starts the download well within this time. */
const URL_LIFETIME_MS = 60_000;

/** Saves a file on the user's computer. */
export function download(content: Blob, name: string): void {
  // Without a type, a browser guesses one and adds its extension to a name such as "Makefile".
  const href = URL.createObjectURL(content.type ? content : new Blob([content], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), URL_LIFETIME_MS);
}
