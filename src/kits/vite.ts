// `tabvisor/vite`: what a Vite project needs to run a machine.
import { ISOLATION_HEADERS } from "../host/isolation.ts";

/** It is typed by its shape, so that it suits any version of Vite. */
export default function tabvisor(): { name: string; config(): object } {
  return {
    name: "tabvisor",
    config: () => ({
      server: { headers: ISOLATION_HEADERS },
      preview: { headers: ISOLATION_HEADERS },
      // Pre-bundling would move the code away from the workers and files that it names.
      optimizeDeps: { exclude: ["tabvisor"] },
    }),
  };
}
