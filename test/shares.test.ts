// Shared folders, with Linux's own virtio-fs driver.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { Machine } from "../src/index.ts";

const scratch = fs.mkdtempSync(join(tmpdir(), "tabvisor-shares-"));
const [folder, doomed] = [join(scratch, "folder"), join(scratch, "doomed")];
const onHost = (name) => join(folder, name);

let vm: Machine;
beforeAll(async () => {
  vi.stubEnv("XDG_STATE_HOME", join(scratch, "state"));
  for (const each of [folder, doomed]) fs.mkdirSync(each);
  vm = await Machine.start({ shares: [folder, `${folder},tag=view,ro`, "mem:2M,tag=small", `${doomed},tag=doomed`] });
  await vm.exec("true");
});
afterAll(() => vm.stop().finally(() => fs.rmSync(scratch, { recursive: true })));

async function sh(script, machine = vm) {
  const { stdout, stderr } = await machine.exec(script, { cwd: "/mnt/share" });
  return stdout + stderr;
}

test("a large file passes both ways unchanged", async () => {
  const noise = createHash("shake256", { outputLength: 5_000_001 }).digest();
  fs.writeFileSync(onHost("noise"), noise);
  expect(await sh("cp noise /tmp && dd if=/tmp/noise of=copy bs=2M status=none && cmp copy ../view/noise")).toBe("");
  expect(fs.readFileSync(onHost("copy")).equals(noise)).toBe(true);
});

test("a program built on the host runs from the share, and maps a shared file", async () => {
  const source = `#include <fcntl.h>
    #include <string.h>
    #include <sys/mman.h>
    int main(void) { memcpy(mmap(0, 4, PROT_WRITE, MAP_SHARED, open("mapped", O_RDWR), 0), "MAP", 3); }`;
  execFileSync("gcc", ["-static", "-xc", "-o", onHost("program"), "-"], { input: source });
  fs.writeFileSync(onHost("mapped"), "mapped");
  expect(await sh("./program")).toBe("");
  expect(fs.readFileSync(onHost("mapped"), "utf8")).toBe("MAPped");
});

test.each(["share", "small"])("links, owners, devices and unlinked files behave on %s", async (tag) => {
  const script = `mkdir ../${tag}/unix && cd ../${tag}/unix
    echo text > a; ln a b; ln -s a größe; mknod null c 1 3; chown 12:34 a; chmod 4751 b; touch -d @86400 a
    stat -c '%n %A %h %u:%g %t,%T' *; stat -c %Y b
    exec 3< a; rm a b; mv ../unix ../moved; cat <&3; ls`;
  expect((await sh(script)).split("\n")).toEqual([
    "a -rwsr-x--x 2 12:34 0,0",
    "b -rwsr-x--x 2 12:34 0,0",
    "größe lrwxrwxrwx 1 0:0 0,0",
    "null crw-r--r-- 1 0:0 1,3",
    ..."86400 text größe null ".split(" "),
  ]);
});

test("a symlink is the guest's to follow, in its own tree", async () => {
  fs.writeFileSync(join(scratch, "private"), "private");
  fs.symlinkSync(join(scratch, "private"), onHost("absolute"));
  fs.symlinkSync("../private", onHost("relative"));
  expect((await sh("cat absolute relative")).match(/No such file/g)).toHaveLength(2);
});

test("a read-only share stays so when the guest mounts it for writing", async () => {
  expect(await sh("mount -o remount,rw /mnt/view; touch /mnt/view/new")).toContain("Read-only file system");
  await expect(vm.shares.view.writeFile("new", "")).rejects.toMatchObject({ code: "EROFS" });
});

test("a long directory lists whole", async () => {
  fs.mkdirSync(onHost("many"));
  for (let index = 0; index < 300; index++) fs.writeFileSync(onHost(`many/${index}`), "");
  expect(await sh("ls many | sort -u | wc -l; rm -r many")).toBe("300\n");
});

test("a full store and a vanished one give their errors, and other files stay whole", async () => {
  await vm.shares.small.writeFile("kept", "whole\n");
  expect(await sh("head -c 3000000 /dev/zero | cat > ../small/large; cat ../small/kept; rm ../small/large")).toMatch(
    /^whole\n.*No space left/,
  );
  fs.rmSync(doomed, { recursive: true });
  expect(await sh("echo x > ../doomed/file")).toMatch(/nonexistent directory|No such file/);
  expect(await sh("echo from the guest > ../small/kept")).toBe("");
  expect(new TextDecoder().decode(await vm.shares.small.readFile("kept"))).toBe("from the guest\n");
  fs.mkdirSync(doomed);
});

test("a snapshot and then a migration keep the mounts and open files, and take a memory volume along", async ({ onTestFinished }) => {
  await sh(`mkfifo /tmp/go /tmp/done; echo named > named; echo deleted > deleted; echo memory > ../small/held
    exec 3< named 4< deleted 5< ../small/held 6> log; rm deleted
    { read go < /tmp/go; echo 3 > /proc/sys/vm/drop_caches; echo logged >&6; (cat <&3; cat <&4; cat <&5) > /tmp/done 2>&1; } &`);
  const copy = await Machine.restore(await vm.save());
  onTestFinished(() => copy.stop());
  await vm.shares.small.writeFile("held", "changed since");
  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([copy.migrate(port1), Machine.receive(port2)]);
  onTestFinished(() => moved.stop());
  expect(await sh("echo > /tmp/go; cat /tmp/done ../small/held", moved)).toBe("named\ndeleted\nmemory\nmemory\n");
  expect(fs.readFileSync(onHost("log"), "utf8")).toBe("logged\n");
});
