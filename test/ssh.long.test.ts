// The guide to ssh, in the Debian guest with OpenSSH's server added. That guest's agent is a systemd service, as in a user's image.
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { delimiter, join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { ROOT, run, scratch, start, TABVISOR, tabvisor } from "./support/command.ts";
import { downloadForGuest } from "./support/debian-packages.ts";

const { folder, file } = scratch(afterAll);
const [, setUp, config, use] = Array.from(
  readFileSync(join(ROOT, "docs/guides/ssh.md"), "utf8").matchAll(/```\w*\n(.*?)```/gs),
  (block) => block[1],
);
const env = { ...process.env, HOME: folder, XDG_STATE_HOME: join(folder, "state"), PATH: folder + delimiter + process.env.PATH };
let machine;

async function sh(script: string) {
  // ssh looks for its files in the account's home folder, whatever HOME says.
  const aliases = 'ssh() { command ssh -F config -i .ssh/id_ed25519 "$@"; }; scp() { command scp -F config -i .ssh/id_ed25519 "$@"; }';
  const { code, stdout, stderr } = await run("sh", ["-ec", `${aliases}\n${script}`], { env, cwd: folder, timeout: 0 });
  expect(code, stderr).toBe(0);
  return stdout;
}

beforeAll(async () => {
  expect(await tabvisor(["guest", "build", "debian"], { timeout: 0 })).toMatchObject({ code: 0 });
  for (const name of ["debs", ".ssh"]) mkdirSync(join(folder, name));
  await downloadForGuest("openssh-server", join(folder, "debs"));
  symlinkSync(TABVISOR, join(folder, "tabvisor"));
  file("config", config);
  const args = ["run", "--name", "lab", "--guest", "debian", "--share", `${join(folder, "debs")},ro`];
  machine = start(process.execPath, [TABVISOR, ...args], { env: { ...env, HOME: process.env.HOME }, timeout: 0 });
  await sh("ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519");
  await sh("tabvisor ctl --wait 5m lab exec -e DEBIAN_FRONTEND=noninteractive -- sh -c 'dpkg -i /mnt/share/*.deb'");
}, 3_600_000);
afterAll(() => (machine?.child.kill(), machine?.ended));

test("ssh and scp reach the guest", async () => {
  await sh(setUp);
  expect(await sh(use)).toMatch(/-cloud-amd64\n$/);
  expect(readFileSync(join(folder, "os-release"), "utf8")).toContain("ID=debian");
});

test("systemd's own listener answers too", async () => {
  await sh("tabvisor ctl lab exec -- sh -c 'systemctl daemon-reload && systemctl start sshd-vsock.socket'");
  expect(await sh("ssh -o 'ProxyCommand tabvisor ctl %h vsock 22' lab whoami")).toBe("root\n");
});

test("the agent loads its driver when systemd starts it again", async () => {
  const restart = "systemctl stop tabvisor-agent sshd-vsock.socket 'run-*.service'; until rmmod hv_sock; do sleep 1; done";
  const script = `${restart}; touch /run/unloaded; systemctl start tabvisor-agent`;
  const { code, stderr } = await tabvisor(["ctl", "lab", "exec", "systemd-run", "--unit=reload", "--wait", "sh", "-c", script], { env });
  expect([code, stderr]).toEqual([125, expect.stringContaining("agent started again")]);
  expect(await sh("tabvisor ctl lab exec ls /run/unloaded; tabvisor ctl lab inspect com2/agent/transport")).toBe(
    '/run/unloaded\n"vsock"\n',
  );
});
