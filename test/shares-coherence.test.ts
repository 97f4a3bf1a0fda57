// The guest and the host use one folder at the same time. Nothing here sleeps: each side has to see the other's change at once.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { Machine } from "../src/index.ts";
import { constants, openVolume } from "../src/volume.ts";

const { O_WRONLY, O_APPEND, S_IFCHR } = constants;
const scratch = fs.mkdtempSync(join(tmpdir(), "tabvisor-coherence-"));
const folder = join(scratch, "folder");
const bytes = (text) => new TextEncoder().encode(text);

/**
 * `tool map FILE` maps the file, stores at both ends of its first page, and unmaps it after a line of input.
 * `tool tmpfile NAME` links an O_TMPFILE.
 */
const TOOL = `#define _GNU_SOURCE
  #include <fcntl.h>
  #include <stdio.h>
  #include <string.h>
  #include <sys/mman.h>
  #include <unistd.h>
  int main(int argc, char **argv) {
    char line[64];
    if (!strcmp(argv[1], "tmpfile")) {
      int file = open(".", O_TMPFILE | O_WRONLY, 0640);
      sprintf(line, "/proc/self/fd/%d", file);
      return write(file, "one ", 4) != 4 || linkat(AT_FDCWD, line, AT_FDCWD, argv[2], AT_SYMLINK_FOLLOW) || write(file, "two", 3) != 3;
    }
    int file = open(argv[2], O_RDWR);
    char *mapping = mmap(0, 4096, PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    memcpy(mapping, "GUEST", 5);
    mapping[4095] = 1;
    return write(1, "mapped\\n@", 8) != 8 || read(0, line, 1) != 1 || munmap(mapping, 4096);
  }`;

let vm: Machine;
beforeAll(async () => {
  vi.stubEnv("XDG_STATE_HOME", join(scratch, "state"));
  fs.mkdirSync(folder);
  execFileSync("gcc", ["-static", "-xc", "-o", join(folder, "tool"), "-"], { input: TOOL });
  vm = await Machine.start({ shares: [folder, "mem:2M,tag=memory"] });
  await vm.exec("cp /mnt/share/tool /bin");
});
afterAll(() =>
  vm
    .stop()
    .catch(() => undefined)
    .then(() => fs.rmSync(scratch, { recursive: true })),
);

/** A shell that stays, as one at the console does. The function runs a line in it, and gives what that printed. */
function shell(machine, cwd) {
  const process = machine.spawn("exec sh 2>&1", { cwd });
  const input = process.stdin.getWriter();
  const output = process.stdout.pipeThrough(new TextDecoderStream()).getReader();
  const run = async (line, end = "; echo -n @") => {
    await input.write(bytes(`${line}${end}\n`));
    let text = "";
    while (!text.endsWith("@")) text += (await output.read()).value;
    return text.slice(0, -1);
  };
  return Object.assign(run, { close: () => input.close() });
}

describe.each(["share", "memory"])("on %s", (tag) => {
  /** Gives the test a directory of its own, with the host's calls on it and a guest's shell in it. */
  async function setUp({ task, onTestFinished }) {
    const volume = tag === "share" ? await openVolume(folder) : vm.shares.memory;
    const at = (name) => `${task.id}/${name}`;
    await volume.mkdir(task.id);
    const sh = shell(vm, `/mnt/${tag}/${task.id}`);
    onTestFinished(sh.close);
    const put = async (name, text, position, flags = O_WRONLY) => {
      const file = await volume.open(at(name), flags);
      await file.write(bytes(text), position).finally(() => file.close());
    };
    const host = {
      put,
      append: (name, text) => put(name, text, 0, O_WRONLY | O_APPEND),
      read: async (name) => new TextDecoder().decode(await volume.readFile(at(name))),
      write: (name, text, options?) => volume.writeFile(at(name), text, options),
      rename: (from, to) => volume.rename(at(from), at(to)),
      list: async (name) => (await volume.readdir(at(name))).map((entry) => entry.name),
    };
    for (const call of ["mkdir", "rmdir", "unlink", "chmod", "truncate", "lstat", "setTimes", "getXattr"]) {
      host[call] = (name, ...rest) => volume[call](at(name), ...rest);
    }
    return { sh, host };
  }

  test("both sides append to one log, and every line stays whole", async (context) => {
    const { sh, host } = await setUp(context);
    await sh("exec 3>> log; echo guest >&3");
    await host.append("log", "host\n");
    await sh("echo guest >&3");
    expect([await host.read("log"), await sh("cat log")]).toEqual(["guest\nhost\nguest\n", "guest\nhost\nguest\n"]);
    await host.truncate("log", 0);
    const [ours, theirs] = ["h".repeat(700), "g".repeat(900)];
    let [running, count] = [true, 0];
    void sh(`for i in $(seq 100); do echo ${theirs}; done >&3`).then(() => (running = false));
    for (; running; count++) await host.append("log", `${ours}\n`).then(() => new Promise((resolve) => setTimeout(resolve, 1)));
    const lines = (await host.read("log")).trimEnd().split("\n");
    expect(lines.toSorted()).toEqual([...Array(100).fill(theirs), ...Array(count).fill(ours)]);
  });

  test("a rewrite shows at once, even with the same size and time, and in a file that is open", async (context) => {
    const { sh, host } = await setUp(context);
    await host.write("file", "short\n");
    expect(await sh("exec 3< file; cat file")).toBe("short\n");
    await host.write("file", "one\ntwo\nsix\n");
    await host.setTimes("file", 1n, 1n);
    // From here on the file is old enough for the guest to keep its pages.
    expect(await sh("sleep 0.1; cat file; read line <&3; echo $line")).toBe("one\ntwo\nsix\none\n");
    await host.put("file", "TWO", 4);
    await host.setTimes("file", 1n, 1n);
    expect(await sh("read line <&3; echo $line; stat -c %y file")).toBe("TWO\n1970-01-01 00:00:00.000000001 +0000\n");
    await host.truncate("file", 10);
    // cat would use sendfile, for which Linux asks the host nothing.
    expect(await sh("dd status=none <&3")).toBe("si");
  });

  test("a name that the host makes, replaces, retypes or removes shows at once, and an open file stays itself", async (context) => {
    const { sh, host } = await setUp(context);
    const look = `if [ -d name ]; then echo directory; elif [ -x name ]; then echo program
      elif [ -e name ]; then read x < name; echo $x; fi`;
    const padding = "\n".repeat(10_000);
    for (let round = 0; round < 3; round++) {
      expect(await sh(look)).toBe("");
      await host.write("name", `first${padding}`);
      expect(await sh(`sleep 0.06; exec 3< name; ${look}`)).toBe("first\n");
      await host.write("draft", `second${padding}`);
      await host.rename("draft", "name");
      expect(await sh(look)).toBe("second\n");
      await host.chmod("name", 0o755);
      expect(await sh(look)).toBe("program\n");
      await host.unlink("name");
      await host.mkdir("name");
      expect(await sh(`cd name/ && cd ..; ${look}`)).toBe("directory\n");
      await host.rmdir("name");
    }
    expect(await sh("head -1 /proc/self/fd/3; head -1 <&3; stat -Lc %h /proc/self/fd/3")).toBe("first\nfirst\n0\n");
  });

  test("a working directory and its open files follow the host's renames", async (context) => {
    const { sh, host } = await setUp(context);
    await sh("mkdir -p a/b far/away; cd a/b; exec 3> held");
    await host.rename("a", "far/away/moved");
    await host.mkdir("a");
    await host.mkdir("a/b");
    expect(await sh("echo text >&3; touch new; ls . ..")).toBe(".:\nheld\nnew\n\n..:\nb\n");
    expect([await host.list("a/b"), await host.read("far/away/moved/b/held")]).toEqual([[], "text\n"]);
    for (const name of ["held", "new"]) await host.unlink(`far/away/moved/b/${name}`);
    await host.rmdir("far/away/moved/b");
    await host.mkdir("far/away/moved/b");
    expect(await sh("ls; touch new")).toBe("touch: new: No such file or directory\n");
  });

  test("writing a mapped page back undoes neither the host's writes to its other bytes nor a truncation", async (context) => {
    const { sh, host } = await setUp(context);
    await host.write("file", ".".repeat(20));
    await sh("tool map file; echo -n @", "");
    await host.put("file", "host", 6);
    await host.truncate("file", 12);
    await sh("", "");
    expect([await sh("sync; cat file"), await host.read("file")]).toEqual(["GUEST.host..", "GUEST.host.."]);
  });

  test("a file made with O_TMPFILE gets its name, and stays open", async (context) => {
    const { sh, host } = await setUp(context);
    expect(await sh("tool tmpfile named && stat -c '%a %h' named")).toBe("640 1\n");
    expect([await host.list(""), await host.read("named")]).toEqual([["named"], "one two"]);
  });

  test("it is overlayfs's upper layer, also when mounted again", async (context) => {
    const { sh, host } = await setUp(context);
    const mount = "mount -t overlay o -o lowerdir=lower,upperdir=upper,workdir=work,redirect_dir=on $m";
    const survey = "(cd $m; find . -mindepth 1 | sort | xargs stat -c '%n %u %a'; cat edited renamed); umount $m";
    const names = ["./dir 0 755", "./edited 7 600", "./moved 0 755", "./moved/inner 0 644", "./renamed 0 644"];
    const expected = [...names, "edited", "more", "old", ""];
    await sh(`m=$(mktemp -d); mkdir -p lower/dir lower/tree upper work; modprobe overlay; dmesg -c > /dev/null
      for f in edited deleted old dir/hidden tree/inner; do echo $f > lower/$f; done; chown 7 lower/edited`);
    const changes = "echo more >> edited; chmod 600 edited; rm deleted; mv old renamed; rm -r dir; mkdir dir; mv tree moved";
    expect((await sh(`${mount}; (cd $m; ${changes}); ${survey}; dmesg | grep overlayfs`)).split("\n")).toEqual(expected);
    expect((await sh(`echo 3 > /proc/sys/vm/drop_caches; ${mount}; ${survey}`)).split("\n")).toEqual(expected);
    for (const name of ["deleted", "old", "tree"]) expect(await host.lstat(`upper/${name}`)).toMatchObject({ mode: S_IFCHR, rdev: 0 });
    expect(await host.getXattr("upper/dir", "trusted.overlay.opaque")).toEqual(bytes("y"));
    expect(await host.list("lower")).toEqual(["deleted", "dir", "edited", "old", "tree"]);
  });
});

test("a program that has not changed is not read again", async () => {
  const reads = async () => {
    await vm.exec("cd /tmp; rm -f named; /mnt/share/tool tmpfile named");
    return vm.inspect("shares/share/requests/READ");
  };
  expect(await reads()).toBe(await reads());
});

test("after a restore, a renamed log and working directory are followed, and a mapped page is still merged", async ({ onTestFinished }) => {
  const onHost = (name) => join(folder, name);
  fs.writeFileSync(onHost("page"), "..........");
  await vm.exec(`mkfifo /tmp/go /tmp/mapped /tmp/done; mkdir /mnt/share/here; cd /mnt/share/here; exec 3>> ../log
    { tool map ../page <> /tmp/go > /tmp/mapped; echo logged >&3; touch made; sync; echo > /tmp/done; } & head -1 /tmp/mapped`);
  fs.renameSync(onHost("log"), onHost("log.1"));
  const snapshot = await vm.save();
  fs.renameSync(onHost("here"), onHost("there"));
  fs.writeFileSync(onHost("page"), "......host", { flag: "r+" });
  const copy = await Machine.restore(snapshot);
  onTestFinished(() => copy.stop());
  await copy.exec("echo > /tmp/go; cat /tmp/done");
  const read = (name) => fs.readFileSync(onHost(name), "utf8");
  expect([read("log.1"), read("there/made"), read("page")]).toEqual(["logged\n", "", "GUEST.host"]);
});

// This ends the machine, so it comes last.
test("a mapped page that does not fit fails a save and the stop", async () => {
  await vm.exec(`cd /mnt/memory; truncate -s 4096 sparse; cat /dev/zero > filler
    while echo > small$((++i)); do :; done; echo | tool map sparse`);
  const lost = /share "memory" did not reach its file: ENOSPC/;
  await expect(vm.save()).rejects.toThrow(lost);
  await expect(vm.stop()).rejects.toThrow(lost);
});
