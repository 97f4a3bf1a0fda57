// The volumes that only a browser has.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import { serveShares } from "../src/cli/served-shares.ts";
import { SiteServer } from "../src/cli/server.ts";
import { expect, test } from "../src/kits/playwright.ts";
import { CAN_ASK_LINUX, labelled, randomScripts } from "../src/volume/testing/scripts.ts";

test("the guest uses a served folder, and OPFS keeps its files over a restore, a migration and a reload", async ({ page }, info) => {
  test.slow();
  process.env.XDG_STATE_HOME = info.outputPath("state");
  mkdirSync(info.outputPath("folder"), { recursive: true });
  writeFileSync(info.outputPath("folder/from-host"), "text\n");
  const server = new SiteServer();
  await server.addSite();
  server.setMachine({ shares: await serveShares(server, [info.outputPath("folder"), "opfs:kept,tag=kept"]) });
  try {
    await server.listen(0);
    await page.goto(`${server.link}&offline=0`);
    await page.waitForFunction("window.tabvisor");
    const script = "cd /mnt/kept; cp ../share/from-host a; chown 5 a; ln -s a link; sync a; cp a ../share/from-guest";
    expect(await page.evaluate((text) => window.tabvisor.exec(text), script)).toMatchObject({ stderr: "", code: 0 });
    expect(readFileSync(info.outputPath("folder/from-guest"), "utf8")).toBe("text\n");

    const overlay = `cd /mnt/kept; mkdir -p o/lower/d o/upper o/work /tmp/m; cd o; for f in a b c d/e; do echo $f > lower/$f; done
      for change in 'echo more >> a; rm b; mv c moved; rm -r d; mkdir d' true; do
        mount -t overlay o -o lowerdir=lower,upperdir=upper,workdir=work /tmp/m
        (cd /tmp/m; eval "$change"; echo $(find . | sort) $(cat a moved)); umount /tmp/m
      done; cd ..; rm -r o`;
    const merged = ". ./a ./d ./moved a more c\n";
    expect(await page.evaluate((text) => window.tabvisor.exec(text), overlay)).toMatchObject({ stdout: merged + merged, stderr: "" });

    const held = await page.evaluate(async () => {
      const [first, { port1, port2 }] = [window.tabvisor, new MessageChannel()];
      const Machine = first.constructor;
      await first.exec(`cd /mnt/kept; mkfifo /tmp/go /tmp/done; echo deleted > b; exec 3< a 4< b; rm b
        { read go < /tmp/go; echo 3 > /proc/sys/vm/drop_caches; (cat <&3; cat <&4) > /tmp/done 2>&1; } &`);
      // As on the page, the first machine still has the folder while the second is restored.
      const second = await Machine.restore(await first.save());
      await first.stop();
      await second.exec("ls /mnt/kept");
      const [, third] = await Promise.all([second.migrate(port1), Machine.receive(port2)]);
      return third.exec("echo > /tmp/go; cat /tmp/done");
    });
    expect(held.stdout).toBe("text\ndeleted\n");

    await page.reload();
    await page.waitForFunction("window.tabvisor");
    expect(await page.evaluate("window.tabvisor.shares.kept.stat('link').then(({ uid, size }) => [uid, size])")).toEqual([5, 5]);
  } finally {
    await server.close();
  }
});

// A page writes through streams, as it must to a picked folder, and a worker through synchronous handles.
for (const place of ["page", "worker"]) {
  test(`in a ${place}, random operations on OPFS have the results that they have on Linux`, async ({ page, tabvisorServer }) => {
    test.skip(!CAN_ASK_LINUX, "only root on Linux can give the results to compare with");
    const contents = `import { openVolume } from "./src/volume.ts";
      import { runOperations } from "./src/volume/testing/operations.ts";
      globalThis.run = async (json) => {
        const volume = await openVolume("opfs:" + crypto.randomUUID());
        return JSON.stringify(await runOperations(volume, JSON.parse(json)).finally(() => volume.close()));
      };`;
    const { outputFiles } = await build({ stdin: { contents, resolveDir: "." }, bundle: true, platform: "browser", write: false });
    await page.goto(`${tabvisorServer.url}machine.json`);
    const [worker] = await Promise.all([
      page.waitForEvent("worker"),
      page.evaluate("globalThis.worker = new Worker(URL.createObjectURL(new Blob([''])))"),
    ]);
    const scope = place === "page" ? page : worker;
    await scope.evaluate(outputFiles[0].text);
    for (const { operations, expected } of randomScripts(5, 15)) {
      const results = JSON.parse(await scope.evaluate((json) => globalThis.run(json), JSON.stringify(operations)));
      expect(labelled(operations, results)).toEqual(labelled(operations, expected));
    }
  });
}
