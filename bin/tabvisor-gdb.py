# Keeps gdb's symbols of Linux where KASLR has put the kernel of a tabvisor machine:
#
#   gdb vmlinux -x tabvisor-gdb.py -ex 'target remote 127.0.0.1:1234'
#
# gdb asks for that place by itself, but only as it connects. It forgets the answer when it loads vmlinux again, which the kernel's
# lx-symbols makes it do, and it does not notice a reboot.

import os
import re
import shlex
import struct

import gdb

KERNEL_WINDOW = 0xFFFFFFFF80000000


def linked_sections(path):
    """The addresses that a 64-bit ELF file's sections were linked for, by name. gdb itself knows only where it has moved them."""
    with open(path, "rb") as file:
        magic, table, size, count, names = struct.unpack("<5s35xQ10xHHH", file.read(64))
        if magic != b"\x7fELF\x02":
            return {}
        file.seek(table)
        headers = [struct.unpack_from("<I12xQQQ", file.read(size)) for _ in range(count)]
        file.seek(headers[names][2])
        text = file.read(headers[names][3]).decode("latin1")
    return {text[name:].partition("\0")[0]: address for name, address, _, _ in headers}


class KernelMover:
    def __init__(self):
        self.execute = gdb.execute
        self.placed = None

    def kernel_text(self):
        """The address of the running kernel's _text, or None. A stub that is not tabvisor's gives None too."""
        try:
            answer = self.execute("monitor kernel", to_string=True).strip()
        except gdb.error:
            return None
        return int(answer, 16) if re.fullmatch(r"0x[0-9a-f]+", answer) else None

    def load(self, path, text):
        """Replaces all of gdb's symbols with those of the file, if that is a kernel. Returns whether it is."""
        sections = linked_sections(path)
        if sections.get(".text", 0) < KERNEL_WINDOW:
            return False
        offset = text - sections[".text"]
        # Per-processor variables may have addresses that count from zero, and KASLR leaves those alone.
        moved = "".join(f" -s {name} {address + offset:#x}" for name, address in sections.items() if address >= KERNEL_WINDOW)
        # gdb disables a breakpoint while no file has its symbol.
        enabled = [breakpoint for breakpoint in gdb.breakpoints() if breakpoint.enabled]
        self.execute("symbol-file", to_string=True)
        self.execute(f"add-symbol-file {shlex.quote(path)}{moved}", to_string=True)
        for breakpoint in enabled:
            breakpoint.enabled = True
        self.placed = text
        return True

    def on_stop(self, _event):
        text = self.kernel_text()
        paths = [each.filename for each in gdb.objfiles() if os.path.isfile(each.filename)]
        if paths and text not in (None, self.placed) and self.load(paths[0], text):
            gdb.write(f"The kernel's symbols now start at {text:#x}.\n")

    def on_execute(self, command, *arguments, **options):
        """Stands in for gdb.execute, through which lx-symbols loads the kernel."""
        loading = re.fullmatch(r"symbol-file (.+)", command)
        text = loading and os.path.isfile(loading[1]) and self.kernel_text()
        return None if text and self.load(loading[1], text) else self.execute(command, *arguments, **options)


tabvisor_mover = KernelMover()
gdb.execute = tabvisor_mover.on_execute
gdb.events.stop.connect(tabvisor_mover.on_stop)
