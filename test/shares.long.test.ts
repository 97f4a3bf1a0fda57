// Programs that ask much of a file system, on shares in the Debian guest.
import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";

const { folder } = scratch(afterAll);
let vm: Machine;

beforeAll(async () => {
  vi.stubEnv("XDG_STATE_HOME", join(folder, "state"));
  mkdirSync(join(folder, "share"));
  vm = await Machine.start({ guest: "debian", shares: [join(folder, "share"), "mem:,tag=memory"] });
});
afterAll(() => vm?.stop());

const bash = (script) => output(vm, ["bash", "-eo", "pipefail", "-c", script]);

describe.each(["share", "memory"])("on the share %s", (tag) => {
  test("tar carries links, modes, owners, times, attributes and names there and back", async () => {
    const script = `cd $(mktemp -d); mkdir -p tree/sub; cd tree
      echo text > größe; ln größe sub/hard; ln -s ../größe sub/soft; mkfifo pipe; mknod null c 1 3; echo raw > $'\\xff\\xfe'
      chown 12:34 größe; chmod 4751 größe; chmod 3770 sub; setfattr -n user.note -v kept größe sub; touch -d @1.123456789 sub/hard
      cd ..
      pack() { tar --xattrs --sort=name --format=posix --pax-option=exthdr.name=x,delete=atime,delete=ctime -C $1 -c tree; }
      pack . > before.tar; tar --xattrs -C /mnt/${tag} -xpf before.tar
      echo 3 > /proc/sys/vm/drop_caches; pack /mnt/${tag} | cmp - before.tar; getfattr --only-values -n user.note /mnt/${tag}/tree/sub/hard`;
    expect(await bash(script)).toBe("kept");
  });

  test("git and gcc work", async () => {
    const script = `cd /mnt/${tag}; git init -q -b main project; cd project
      echo 'int puts(const char *); int main(void) { puts("built"); }' > main.c; git add .
      git -c user.name=test -c user.email=test@example.com commit -qm first; git gc -q; git clone -q . ../clone; cd ../clone
      git fsck; git status --short; gcc -o program main.c; ./program; git status --short`;
    expect(await bash(script)).toBe("built\n?? program");
  });
});

test("the host's folder holds only what the guest put there", () => {
  expect(readdirSync(join(folder, "share"))).toEqual(["clone", "project", "tree"]);
});
