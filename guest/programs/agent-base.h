// What the agent's parts share.
#include "linux.h"

// mmap gets its fifth argument as its offset too, so both are 0.
enum { SYS_mmap = 9, SYS_munmap = 11 };
enum { SYS_getpid = 39, SYS_socket = 41, SYS_connect = 42, SYS_bind = 49, SYS_setsockopt = 54, SYS_clock_gettime = 228 };
enum { MAX_PATH = 4096, POLLIN = 1, POLLOUT = 4, TCGETS = 0x5401, TCSETS = 0x5402, TCFLSH = 0x540b, TCIFLUSH = 0, FIONREAD = 0x541b };

struct termios {
  u32 iflag, oflag, cflag, lflag;
  u8 line, cc[19];
};

struct pollfd {
  int fd;
  short events, revents;
};

static u32 min(u32 a, u32 b) {
  return a < b ? a : b;
}

static void close_file(int *file) {
  if (*file >= 0) sys(close, *file);
  *file = -1;
}

// Looks for the program on the environment's PATH. Returns only on failure, with the most telling error.
static long execute(char **argv, char **environment) {
  static char path[MAX_PATH];
  char *name = argv[0], *directories = "", *value;
  u64 name_length = length_of(name);
  if (!name_length) return -ENOENT;
  for (char *at = name; *at; at++) {
    if (*at == '/') return sys(execve, name, argv, environment);
  }
  for (char **variable = environment; *variable; variable++) {
    if ((value = after_prefix(*variable, "PATH="))) directories = value;
  }
  long error = -ENOENT;
  while (*directories) {
    u64 length = 0;
    while (directories[length] && directories[length] != ':') length++;
    if (length && length + name_length + 2 <= MAX_PATH) {
      copy(path, directories, length);
      path[length] = '/';
      copy(path + length + 1, name, name_length + 1);
      long result = sys(execve, path, argv, environment);
      if (result != -ENOENT && result != -ENOTDIR && result != -ENAMETOOLONG) error = result;
    }
    directories += length + (directories[length] == ':');
  }
  return error;
}
