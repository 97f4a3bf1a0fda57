// What to write in place of the flags that people bring from QEMU and Docker.

const INSTEAD: readonly [flags: string, advice: string][] = [
  ["hda hdb hdc hdd drive image", "write --disk FILE"],
  ["iso dvd", "write --cdrom FILE"],
  ["v volume mount virtfs", "write --share DIR, which a built guest has at /mnt/share"],
  ["bios efi ovmf", "write --uefi"],
  ["ram mem", "write --memory SIZE"],
  ["initramfs", "write --initrd FILE"],
  ["snapshot", "to keep a disk's writes in memory, write --disk memdiff:FILE"],
  ["serial", "the console is always this terminal, and --console-log FILE keeps a copy"],
  ["nographic rm", "leave it out, since tabvisor always behaves so"],
  ["d detach daemonize", "run the machine with --name NAME and the shell's &, and reach it with tabvisor ctl"],
  ["no-reboot", "to end the run at a panic, write --on-panic stop"],
  ["s", "write --gdb 1234"],
  ["S", "write --paused"],
];

/** Adds advice to commander's complaint about a flag, if the arguments are those of a command that runs a machine. */
export function withFlagAdvice(message: string, [command = "", ...args]: readonly string[]): string {
  const unknown = /^unknown option '--?([\w-]+)/.exec(message)?.[1];
  if (unknown === undefined || !["run", "serve"].includes(command)) return message;
  // commander takes the first letter of -initrd for a flag, and names only the rest.
  const flag = args.map((arg) => arg.split("=")[0]!).find((arg) => arg.startsWith("-") && arg.endsWith(unknown)) ?? "";
  const name = flag.replace(/^-+/, "");
  const known = INSTEAD.find(([flags]) => flags.split(" ").includes(name))?.[1];
  const advice = known ?? (/^-\w{3}/.test(flag) ? `a long flag has two dashes, so write -${flag}` : undefined);
  return advice ? `unknown option '${flag}': ${advice}` : message;
}
