// The page's network. Every server here is on loopback, and the browser resolves no name but those that lead to it.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, test } from "tabvisor/playwright";
import { findChromium } from "../src/kits/chromium.ts";
import { ECHO, tinyGuest } from "../test/support/tiny-guests.ts";
import { answer, drop, linkOf, openPanel, replaceMachine, state, tool, typeInto } from "./support/page.ts";
import { servedKernel } from "./support/tour.ts";

const DOT = "R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw==";
const output = async (vm, command) => ((result) => (result.stdout + result.stderr).trim())(await vm.exec(command));
const nicsOf = (page) => page.evaluate(() => window.tabvisor.config.net);

let server, port;
const requests: string[] = [];

test.use({
  launchOptions: async ({ playwright }, use) =>
    use({
      executablePath: findChromium(playwright.chromium.executablePath()),
      args: ["--host-resolver-rules=MAP *.example 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    }),
});

test.beforeAll(async () => {
  server = createServer(async (request, response) => {
    requests.push(request.url);
    const body = Buffer.concat(await request.toArray());
    if (request.url !== "/private") response.setHeader("Access-Control-Allow-Origin", "*");
    response.end(
      request.url === "/large" ? Buffer.alloc(5_000_000) : `${request.method} ${request.url} ${body} ${request.headers.cookie ?? ""}`,
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  port = server.address().port;
});
test.afterAll(() => void server.close());

test.describe("with Linux", () => {
  test.use({ machine: { memory: "128M", net: ["nat,host", "fetch,host"] } });

  test("the guest gets out through the relay and through fetch, and the panel shows its frames and its site", async ({
    page,
    vm,
    context,
  }, info) => {
    await context.addCookies([{ name: "secret", value: "1", url: `http://127.0.0.1:${port}` }]);
    const panel = await openPanel(page, "Network");
    await expect(panel.getByRole("listitem", { name: "NIC 0" })).toContainText("10.0.2.15");
    for (const gateway of ["10.0.2.2", "10.0.3.2"]) {
      const url = `http://${gateway}:${port}`;
      expect(await output(vm, `wget -qO- --post-data=hello ${url}/form; wget -qO- ${url}/large | wc -c`)).toBe("POST /form hello 5000000");
    }
    expect(await output(vm, `wget -qO- http://10.0.3.2:${port}/private`)).toContain("502 Bad Gateway");

    await panel.getByRole("listitem", { name: "NIC 0" }).getByRole("button", { name: "Remove…" }).click();
    await answer(page, "Remove");
    await expect(page.getByRole("dialog")).toBeHidden();
    await vm.net.remove(1);
    await panel.getByRole("button", { name: "Add a NIC…" }).click();
    await page.keyboard.type("fetch\n");
    await expect(page.getByRole("dialog")).toBeHidden();
    expect(linkOf(page).getAll("net")).toEqual(["fetch"]);
    requests.length = 0;
    expect(await output(vm, `wget -qO- http://10.0.2.2:${port}/a`)).toContain("Connection refused");
    await expect(page.getByText("add ,host to the NIC")).toBeVisible();
    expect(await output(vm, `wget -qO- http://inside.example:${port}/b`)).toContain("502 Bad Gateway");
    expect(requests).toEqual([]);
    await expect(panel.getByRole("list", { name: "Frames" })).toContainText("answer A inside.example: 198.18.0.1");
    const downloading = page.waitForEvent("download");
    await panel.getByRole("button", { name: "Capture", exact: true }).click();
    expect(readFileSync(await (await downloading).path()).includes("GET /b")).toBe(true);

    await panel.getByRole("button", { name: "Faults…" }).click();
    await typeInto(page.getByLabel("Lost frames"), "100%");
    await answer(page, "Apply");
    await expect(page.getByRole("dialog")).toBeHidden();
    expect(await output(vm, "ping -c 1 -W 1 10.0.2.2")).toContain("100% packet loss");
    await vm.net.setFaults(0, {});

    const outside = `http://127.0.0.1:${port}/leak`;
    const files = {
      "index.html": `<link rel=stylesheet href=a.css><h1>Grüße</h1><img src=/dot.gif><img src=${outside.replace("127.0.0.1", "x.example")}><a href=next.html>Next</a><p></p><script type=module src=a.js></script>`,
      "a.css": "h1 { color: rgb(1, 2, 3) }",
      "a.js": `import { tries } from "./b.js"; document.querySelector("p").append(origin, " ", await (await fetch("a.css")).text(), tries)`,
      "b.js": `export const tries = [() => top.tabvisor, () => localStorage, () => document.cookie].map((f) => { try { f(); return " open" } catch { return " shut" } })`,
      "next.html": `<form method=post action=cgi-bin/echo><input name=q value=7><button>Send</button></form><button onclick="location = '${outside}'">Leave</button>`,
      "cgi-bin/echo": "#!/bin/sh\nprintf 'Content-Type: text/plain\\r\\n\\r\\n<b>'; head -c $CONTENT_LENGTH",
    };
    for (const [name, stdin] of Object.entries(files))
      await vm.exec(`mkdir -p /www/cgi-bin; cat > /www/${name}; chmod +x /www/${name}`, { stdin });
    await vm.exec(`echo ${DOT} | base64 -d > /www/dot.gif; httpd -p 8080 -h /www`);
    expect(await (await vm.net.fetch("http://guest:8080/a.css")).text()).toBe(files["a.css"]);
    await typeInto(panel.getByLabel("Address in the guest"), "8080\n");
    const site = panel.locator("iframe").contentFrame().locator("iframe").contentFrame();
    await expect(site.getByRole("heading", { name: "Grüße" })).toHaveCSS("color", "rgb(1, 2, 3)");
    await expect(site.locator("img").first()).toHaveJSProperty("naturalWidth", 1);
    await expect(site.locator("p")).toHaveText(`null ${files["a.css"]} shut, shut, shut`);
    await page.screenshot({ path: info.outputPath("panel.png") });
    // Each page gets a new frame. Playwright fails if that happens while it searches the old one, so wait for the address first.
    const address = panel.getByLabel("Address in the guest");
    await site.getByRole("link", { name: "Next" }).click({ noWaitAfter: true });
    await expect(address).toHaveValue("http://guest:8080/next.html");
    await site.getByRole("button", { name: "Send" }).click({ noWaitAfter: true });
    await expect(address).toHaveValue("http://guest:8080/cgi-bin/echo");
    await expect(site.locator("pre")).toHaveText("<b>q=7");
    await panel.getByRole("button", { name: "Back" }).click();
    await expect(address).toHaveValue("http://guest:8080/next.html");
    await site.getByRole("button", { name: "Leave" }).click({ noWaitAfter: true });
    await expect(site.getByRole("button", { name: "Leave" })).toBeHidden();
    expect(requests).toEqual([]);
  });
});

test.describe("with a guest that echoes", () => {
  test.use({ machine: { kernel: tinyGuest(ECHO), memory: "128M", net: ["switch:lab"] } });

  test("a test's machines meet on a switch, and no link or snapshot gets a way out unasked", async ({ page, vm, addMachine }) => {
    const other = await addMachine();
    const [[first], [second]] = await Promise.all([vm.net.list(), other.vm.net.list()]);
    expect(first.mac).not.toBe(second.mac);
    await expect((await openPanel(page, "Network")).getByRole("list", { name: "Other machines" })).toHaveText(/^Machine10\.[\d.]+\.2$/);
    const link = `${page.url().split("?")[0]}?memory=128M&kernel=${await servedKernel(page)}&net=fetch&offline=0`;
    await other.page.close();

    for (const [button, net] of [
      ["Go on without it", "isolated"],
      ["Cancel", "isolated"],
      ["Allow the way out", "fetch"],
    ]) {
      await page.goto(link);
      await expect(page.getByRole("dialog")).toContainText("Web requests from your browser");
      expect(await page.evaluate(() => window.tabvisor)).toBeUndefined();
      await answer(page, button);
      await expect(state(page)).toHaveText("Running");
      expect([await nicsOf(page), linkOf(page).getAll("net")]).toEqual([[net], [net]]);
    }
    await page.reload();
    await expect(state(page)).toHaveText("Running");

    await drop(page.locator(".plots"), { "a.tabvisor": new Uint8Array(await (await vm.save()).arrayBuffer()) });
    await replaceMachine(page, () => answer(page, "Go on without it"));
    expect(await nicsOf(page)).toEqual(["isolated"]);

    await tool(page, "Machine").click();
    await typeInto(page.getByLabel("Network 2"), "nat\n");
    await expect(page.getByRole("dialog")).toContainText("tabvisor serve --net nat");
    await replaceMachine(page, () => typeInto(page.getByLabel("Network 2"), "switch:other\n"));
    expect(linkOf(page).getAll("net")).toEqual(["isolated", "switch:other"]);
  });
});
