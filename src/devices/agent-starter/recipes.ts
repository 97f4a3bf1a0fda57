// What systemd and cloud-init are told, so that they start the agent. All that they create for it is in memory, under /run and /dev.

import { toBase64 } from "@exodus/bytes/base64.js";
import { concatBytes } from "../../base/wire.ts";
import { AGENT_UNIT, agentUnit } from "./unit.ts";

export interface AgentFiles {
  program: Uint8Array;
  /** The script with which a built guest mounts its shares. */
  mountShares: Uint8Array;
}

const SCRIPT = "/run/tabvisor.start";
/** systemd 252 reads only the first 4 KiB of an SMBIOS structure. This many bytes fit there as base64, with their name. */
const PART_SIZE = 2976;
const INSTANCE = "tabvisor-agent";

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);
const base64 = (content: string | Uint8Array): string => toBase64(typeof content === "string" ? utf8(content) : content);

/** A shell script that runs the agent, whose bytes follow it. Many systems forbid programs in /run, so the agent gets a file system of its own. */
export function startScript({ program, mountShares }: AgentFiles): Uint8Array {
  const script = `agent=/run/tabvisor/tabvisor-agent
if [ ! -x $agent ]; then
  mkdir -p /run/tabvisor && mount -t tmpfs -o mode=700 tabvisor /run/tabvisor
  tail -c ${program.length} "$0" > $agent && chmod 700 $agent
  if [ -e /sys/bus/acpi/devices/LNRO0005:00 ]; then (
    modprobe -a virtio_mmio virtiofs
    [ -n "$(ls -A /mnt)" ] || mount -t tmpfs -o mode=755 tabvisor /mnt
${new TextDecoder().decode(mountShares)}
  ) fi
fi
exec $agent /dev/ttyS1
`;
  return concatBytes([utf8(script), program]);
}

/** SMBIOS strings that hold credentials for systemd. */
export function systemdCredentials(script: Uint8Array): string[] {
  const unit = agentUnit(`/bin/sh -c "cat /run/credentials/@system/tabvisor.part* > ${SCRIPT} && exec /bin/sh ${SCRIPT}"`);
  const parts = Array.from({ length: Math.ceil(script.length / PART_SIZE) }, (_, index): [string, Uint8Array] => [
    `tabvisor.part${String(index).padStart(2, "0")}`,
    script.subarray(index * PART_SIZE, (index + 1) * PART_SIZE),
  ]);
  // Before version 256, systemd takes no unit as a credential, but it takes lines for tmpfiles. By the time that those run, it has planned
  // the boot, so a udev rule asks for the unit. Only the run for /dev comes before udev starts, and it reaches /run through a link.
  // If all of this happens in an initrd, the second link has the system itself start the unit.
  const tmpfiles = `L /dev/.tabvisor - - - - /run
f+~ /dev/.tabvisor/systemd/system/${AGENT_UNIT} 0644 - - - ${base64(unit)}
L /dev/.tabvisor/systemd/system/multi-user.target.wants/${AGENT_UNIT} - - - - ../${AGENT_UNIT}
f+~ /dev/.tabvisor/udev/rules.d/99-tabvisor.rules 0644 - - - ${base64(`SUBSYSTEM=="dmi", TAG+="systemd", ENV{SYSTEMD_WANTS}+="${AGENT_UNIT}"\n`)}
`;
  const credentials = {
    ...Object.fromEntries(parts),
    [`systemd.extra-unit.${AGENT_UNIT}`]: unit,
    "systemd.unit-dropin.multi-user.target": `[Unit]\nWants=${AGENT_UNIT}\n`,
    "tmpfiles.extra": tmpfiles,
  };
  return Object.entries(credentials).map(([name, content]) => `io.systemd.credential.binary:${name}=${base64(content)}`);
}

/**
 * The files of a NoCloud seed. It turns off all of cloud-init's modules but the one that runs a command, so no user, key or network is set
 * up. By then cloud-init has noted a new instance. The command takes that back, and leaves cloud-init a copy in memory to finish with.
 */
export function cloudInitSeed(script: Uint8Array): Record<string, string> {
  const command = `cp -a /var/lib/cloud /run/tabvisor.cloud && cd /var/lib/cloud && {
  previous=$(cat data/previous-instance-id)
  rm -rf instance instances/${INSTANCE} data/instance-id data/previous-instance-id data/previous-datasource
  if [ -n "$previous" ] && [ -d "instances/$previous" ]; then
    ln -s "$PWD/instances/$previous" instance && echo "$previous" > data/instance-id
  fi
  mount --bind /run/tabvisor.cloud /var/lib/cloud
}
cd /
[ -e ${SCRIPT} ] || echo ${base64(script)} | base64 -d > ${SCRIPT}
if [ -d /run/systemd/system ]; then
  [ -e /run/systemd/system/${AGENT_UNIT} ] || echo ${base64(agentUnit(`/bin/sh ${SCRIPT}`))} | base64 -d > /run/systemd/system/${AGENT_UNIT}
  systemctl start --no-block ${AGENT_UNIT}
else
  setsid sh -c 'while :; do sh ${SCRIPT}; sleep 1; done' < /dev/null > /dev/null 2>&1 &
fi`;
  const config = { cloud_init_modules: ["bootcmd"], cloud_config_modules: [], cloud_final_modules: [], bootcmd: [command] };
  return {
    // In local mode, cloud-init runs the command in its first stage, while it still knows the previous instance.
    "meta-data": JSON.stringify({ "instance-id": INSTANCE, dsmode: "local" }),
    "user-data": `#cloud-config\n${JSON.stringify(config)}\n`,
    "network-config": JSON.stringify({ config: "disabled" }),
  };
}
