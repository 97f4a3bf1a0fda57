// Whether the default machine keeps its changes. The choice outlives the page's link.

export const ROOT_LAYER = "default root";
const KEY = "tabvisor keeps the root disk";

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
