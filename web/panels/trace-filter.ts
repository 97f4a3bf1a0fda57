import { Store } from "../store.ts";

/** What the Trace panel shows. It outlasts the panel, and a tour sets it. No category stands for all of them. */
export const traceFilter = new Store<{ search: string; categories: readonly string[] }>({ search: "", categories: [] });
