import { signal } from "@preact/signals";

/** The Trace panel's filter. It lives outside the panel so that it survives the panel being closed, and so that a tour can set it. */
export const traceFilter = {
  search: signal(""),
  /** An empty list lets every category through. */
  categories: signal<readonly string[]>([]),
};
