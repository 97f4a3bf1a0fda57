// QEMU's child in the mshv guest, on that guest's console.
import { output } from "./linux-checks.ts";

let commands = 0;

export async function startChild(vm): Promise<void> {
  await output(vm, "test -c /dev/mshv");
  await vm.console.waitFor("tabvisor:~#");
  await vm.console.write('echo QEMU "starts"; run-child -append "console=ttyS0 root=/dev/sda rw quiet"; echo "QEMU has" ended\n');
  const [found] = await vm.console.waitFor(/QEMU starts[^]*?(tabvisor:~#|QEMU has ended)/);
  if (found.endsWith("ended")) throw new Error(found);
}

/** Types a command at the child's prompt, and gives what it printed. */
export async function inChild(vm, command: string): Promise<string> {
  const number = ++commands;
  await vm.console.write(`echo "<"${number}; ${command}; echo ">"${number}\n`);
  const [, text] = await vm.console.waitFor(new RegExp(`<${number}\r+\n([^]*)>${number}\r+\n`));
  return text.replaceAll("\r", "").trim();
}
