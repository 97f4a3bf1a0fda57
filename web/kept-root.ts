// Whether the default machine keeps its changes. The choice outlives the page's link.

const KEY = "tabvisor keeps the root disk";

/** The layer in which the page keeps a built guest's root. */
export function rootLayerOf(guest: string): string {
  return `${guest} root`;
}

export function keepsRoot(): boolean {
  try {
    return localStorage.getItem(KEY) !== null;
  } catch {
    return false;
  }
}

export function setKeepsRoot(keep: boolean): void {
  try {
    if (keep) localStorage.setItem(KEY, "yes");
    else localStorage.removeItem(KEY);
  } catch {
    // Without storage, the choice is still in the link.
  }
}
