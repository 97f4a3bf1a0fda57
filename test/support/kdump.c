// Both halves of a kdump. As an ordinary program, it loads ./vmlinuz and ./initrd as the crash kernel. As that kernel's init, it reads all
// of /proc/vmcore, says whether that holds the first kernel's panic, and powers off.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <termios.h>
#include <unistd.h>

enum { KEXEC_FILE_ON_CRASH = 2 };

static int load(void) {
  static const char line[] = "console=ttyS0 quiet nr_cpus=1 reset_devices";
  if (syscall(SYS_kexec_file_load, open("vmlinuz", O_RDONLY), open("initrd", O_RDONLY), sizeof line, line, KEXEC_FILE_ON_CRASH) == 0) return 0;
  perror("kexec_file_load");
  return 1;
}

int main(void) {
  static const char panic[] = "not syncing: sysrq triggered crash";
  static char chunk[1 << 20];
  if (getpid() != 1) return load();
  mkdir("/proc", 0555);
  mount("proc", "/proc", "proc", 0, 0);
  int core = open("/proc/vmcore", O_RDONLY), isElf = 0, hasPanic = 0;
  long size = 0;
  for (long length; (length = read(core, chunk, sizeof chunk)) > 0; size += length) {
    if (size == 0) isElf = memcmp(chunk, "\177ELF", 4) == 0;
    hasPanic = hasPanic || memmem(chunk, length, panic, sizeof panic - 1);
  }
  printf("vmcore: elf=%d panic=%d MiB=%ld\n", isElf, hasPanic, size >> 20);
  tcdrain(1);
  return reboot(RB_POWER_OFF);
}
