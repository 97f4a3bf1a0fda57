// Playwright drives only its own build of Firefox, so the page reports back by itself.
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "@playwright/test";
import { ROOT, scratch, start } from "../test/support/command.ts";
import { staticHost } from "./support/static-host.ts";

const { folder, file } = scratch(test.afterAll);

const REPORTER = `<script>
  setInterval(() => {
    const text = document.querySelector("[role=alert]")?.textContent ?? document.querySelector(".xterm-rows")?.textContent ?? "";
    fetch("report/" + encodeURIComponent(text.trim().slice(-200)));
  }, 500);
</script>`;

test("Debian's Firefox boots to the prompt", async () => {
  const page = readFileSync(join(ROOT, "dist/index.html"), "utf8") + REPORTER;
  const host = await staticHost(join(ROOT, "dist"), { replace: { "index.html": Buffer.from(page) } });
  mkdirSync(join(folder, "profile"));
  // It then reaches only this computer.
  file("profile/user.js", 'user_pref("network.dns.disabled", true);\n');
  const args = ["--headless", "--no-remote", "--profile", join(folder, "profile"), host.url];
  const { child, ended } = start("firefox-esr", args, { env: { ...process.env, HOME: folder } });
  try {
    const report = () => decodeURIComponent(host.requests.findLast((path) => path.startsWith("/report/")) ?? "");
    await Promise.race([ended, expect.poll(report, { timeout: 240_000 }).toContain("tabvisor:~#")]);
    expect(report()).toContain("tabvisor:~#");
  } finally {
    child.kill();
    await ended;
    host.close();
  }
});
