import tabvisor from "tabvisor/vite";

export default { plugins: [tabvisor()] };
