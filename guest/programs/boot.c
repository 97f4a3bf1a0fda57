// The initramfs's /init. It loads the disk drivers for the hardware at hand, mounts the root and runs its
// init, all in one process, since every fork shows in the time to the first command.
#include "linux.h"

enum { MS_RDONLY = 1, MS_NOSUID = 2, MS_NODEV = 4, MS_NOEXEC = 8, MS_MOVE = 8192 };
enum { MAX_TEXT = 4096, DISK_WAIT_MS = 60000 };
enum { SYS_getdents = 78, SYS_mkdir = 83, ENOEXEC = 8, EINVAL = 22 };

// Text that is cut into words, each ended by NUL.
struct words {
  char text[MAX_TEXT];
  char *end;
};

// Linux numbers NVMe controllers in the order in which it finds them, but their PCI addresses are fixed.
#define FIRST_NVME "/sys/bus/pci/devices/0001:00:00.0/nvme"

static struct words cmdline, modules;

static long check(long result, const char *subject, const char *problem) {
  if (result < 0) fail(subject, problem, result, 1);
  return result;
}

static bool equals(char *text, const char *other) {
  char *rest = after_prefix(text, other);
  return rest && !*rest;
}

static void read_words(struct words *words, const char *path) {
  long file = check(sys(open, path, O_RDONLY), path, "cannot open it");
  words->end = words->text + check(sys(read, file, words->text, MAX_TEXT - 1), path, "cannot read it");
  sys(close, file);
  for (char *at = words->text; at < words->end; at++) {
    if (*at == ' ' || *at == '\n') *at = 0;
  }
}

static char *next_word(char *word) {
  return word + length_of(word) + 1;
}

static char *append_word(char *end, const char *word) {
  copy(end, word, length_of(word));
  end += length_of(word);
  *end = ' ';
  return end + 1;
}

static bool write_text(const char *path, const char *text) {
  long file = sys(open, path, O_WRONLY);
  if (file < 0) return false;
  sys(write, file, text, length_of(text));
  sys(close, file);
  return true;
}

// Passes on the command line's NAME.PARAMETER=VALUE words, as modprobe would.
static void load_module(char *name) {
  static char parameters[2 * MAX_TEXT];
  char *end = equals(name, "scsi_mod") ? append_word(parameters, "scan=manual") : parameters;
  for (char *word = cmdline.text; word < cmdline.end; word = next_word(word)) {
    char *rest = after_prefix(word, name);
    if (rest && *rest == '.') end = append_word(end, rest + 1);
  }
  *end = 0;
  long file = check(sys(open, name, O_RDONLY), name, "cannot open the module");
  long result = sys(finit_module, file, parameters, 0);
  check(result, name, result == -ENOEXEC || result == -EINVAL ? "the module does not fit this build of the kernel" : "cannot load the module");
  sys(close, file);
}

// Each line of the list is a module, and a path that exists only if the module is needed. A module's file is deleted once it has been
// loaded, and in the last pass in any case, since nothing else frees the initramfs's memory.
static void load_modules(bool last_pass) {
  for (char *name = modules.text; name < modules.end; name = next_word(next_word(name))) {
    bool needed = sys(access, name, 0) == 0 && sys(access, next_word(name), 0) == 0;
    if (needed) load_module(name);
    if (needed || last_pass) sys(unlink, name);
  }
}

struct entry {
  u64 inode, offset;
  u16 size;
  char name[2];
};

static char *append(char *end, const char *text) {
  copy(end, text, length_of(text) + 1);
  return end + length_of(text);
}

// Finds the first entry in a folder of sysfs, or with `file` the first in which that file starts with `content`. `name` gets its name.
static bool find_entry(const char *folder, const char *file, const char *content, char *name) {
  char entries[1024], path[512], text[64];
  long listing = sys(open, folder, O_RDONLY), size;
  bool found = false;
  if (listing < 0) return false;
  while (!found && (size = sys(getdents, listing, entries, sizeof entries)) > 0) {
    for (long at = 0; !found && at < size; at += ((struct entry *)(entries + at))->size) {
      append(name, ((struct entry *)(entries + at))->name);
      found = *name != '.';
      if (!found || !file) continue;
      append(append(append(append(path, folder), "/"), name), file);
      long opened = sys(open, path, O_RDONLY), length = opened < 0 ? 0 : sys(read, opened, text, sizeof text - 1);
      if (opened >= 0) sys(close, opened);
      text[length < 0 ? 0 : length] = 0;
      found = after_prefix(text, content) != 0;
    }
  }
  sys(close, listing);
  return found;
}

static bool has_pci_bus(void) {
  char name[256];
  return find_entry("/sys/bus/vmbus/devices", "/class_id", "{44c4f61d-4444-4400-9d52-802e27ede19f}", name);
}

// Left to itself Linux probes 16 targets on Hyper-V and 256 on virtio, and waits about 20 ms to forget each
// absent one. The disks are the LUNs of the first. False while the controller has not appeared.
static bool scan_disks(void) {
  if (!write_text("/sys/class/scsi_host/host0/scan", "0 0 -")) return false;
  // A disk that is added later is found by a scan of the kernel's own.
  write_text("/sys/module/scsi_mod/parameters/scan", "async");
  return true;
}

// Opens the disk that a folder of sysfs has: its only one, or the first namespace of an NVMe controller. `device` gets its path.
static long open_disk_in(char *folder, char *device) {
  char controller[320];
  bool is_nvme = equals(folder, FIRST_NVME);
  if (is_nvme && !find_entry(folder, 0, 0, append(controller, FIRST_NVME "/"))) return -ENOENT;
  if (is_nvme) folder = controller;
  if (!find_entry(folder, is_nvme ? "/nsid" : 0, "1\n", device + length_of("/dev/"))) return -ENOENT;
  return sys(open, device, O_RDONLY);
}

// Mounts the disk that a folder of sysfs names, or without a folder the device.
static void mount_disk(char *folder, char *device, const char *place, long flags) {
  static const long millisecond[2] = {0, 1000000};
  static bool scanned;
  static char named[272] = "/dev/";
  if (folder) device = named;
  long disk;
  for (int waited = 0; waited < DISK_WAIT_MS; waited++) {
    scanned = scanned || scan_disks();
    // The device's node appears before it can be opened, and each mount that fails is logged.
    disk = folder ? open_disk_in(folder, device) : sys(open, device, O_RDONLY);
    if (disk != -ENOENT && disk != -ENXIO) break;
    sys(nanosleep, millisecond, 0);
  }
  check(disk, folder ? folder : device, "cannot open the disk");
  check(sys(mount, device, place, "ext4", flags, 0), device, "cannot mount it");
  sys(close, disk);
}

void start(long *stack) {
  check(sys(mount, "devtmpfs", "/dev", "devtmpfs", MS_NOSUID, 0), "/dev", "cannot mount it");
  check(sys(mount, "proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, 0), "/proc", "cannot mount it");
  check(sys(mount, "sysfs", "/sys", "sysfs", MS_NOSUID | MS_NODEV | MS_NOEXEC, 0), "/sys", "cannot mount it");

  char *root = "/dev/sda", *init = "/sbin/init", *rest;
  long flags = 0;
  read_words(&cmdline, "/proc/cmdline");
  for (char *word = cmdline.text; word < cmdline.end; word = next_word(word)) {
    if ((rest = after_prefix(word, "root="))) root = rest;
    else if ((rest = after_prefix(word, "init="))) init = rest;
    else if (equals(word, "ro")) flags = MS_RDONLY;
    else if (equals(word, "rw")) flags = 0;
  }

  sys(chdir, "/modules");
  read_words(&modules, "list");
  if (after_prefix(root, "/dev/nvme")) sys(mkdir, "pci", 0);
  load_modules(false);
  // A user's own kernel has its modules on the last LUN. With its drivers built in, it may name the disks in any order. Any kernel may
  // do so with NVMe's controllers and namespaces.
  bool own_kernel = sys(access, "on-disk", 0) == 0;
  char *folder = own_kernel && equals(root, "/dev/sda") ? "/sys/bus/scsi/devices/0:0:0:0/block" : 0;
  mount_disk(equals(root, "/dev/nvme0n1") ? FIRST_NVME : folder, root, "/root", flags);
  // VMBus has made its offers by now. Loading these drivers here gives the first command its NVMe disks.
  if (has_pci_bus()) sys(mkdir, "pci", 0);
  load_modules(true);
  sys(chdir, "/root");
  check(sys(mount, "/dev", "dev", 0, MS_MOVE, 0), "/dev", "cannot move it to the root");
  check(sys(mount, "/proc", "proc", 0, MS_MOVE, 0), "/proc", "cannot move it to the root");
  check(sys(mount, "/sys", "sys", 0, MS_MOVE, 0), "/sys", "cannot move it to the root");
  check(sys(mount, ".", "/", 0, MS_MOVE, 0), root, "cannot move it to /");
  sys(chroot, ".");
  if (own_kernel) mount_disk("/sys/bus/scsi/devices/0:0:0:255/block", 0, "/lib/modules", MS_RDONLY);

  char **argv = (char **)(stack + 1);
  argv[0] = init;
  fail(init, "cannot run it", sys(execve, init, argv, argv + stack[0] + 1), 1);
}
