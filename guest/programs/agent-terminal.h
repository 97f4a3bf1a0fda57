// The pseudo-terminals of commands. The agent has the master's end, and the command has the other.

enum { TIOCSCTTY = 0x540e, TIOCSWINSZ = 0x5414, TIOCGPTPEER = 0x5441, TIOCSPTLCK = 0x40045431 };
enum { IUTF8 = 0x4000, ICANON = 2, ECHO = 8, VEOF = 4 };

// `size` is the columns and then the rows.
static void resize_terminal(int terminal, const u32 *size) {
  u16 window[4];
  window[0] = size[1];
  window[1] = size[0];
  window[2] = window[3] = 0;
  sys(ioctl, terminal, TIOCSWINSZ, window);
}

// Gives the command's end, or a negative number. The caller closes `master` in either case.
static int open_terminal(int *master, const u32 *size) {
  static const int unlocked = 0;
  struct termios modes;
  *master = sys(open, "/dev/ptmx", O_RDWR | O_NOCTTY | O_CLOEXEC);
  sys(ioctl, *master, TIOCSPTLCK, &unlocked);
  int terminal = sys(ioctl, *master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC);
  if (sys(ioctl, terminal, TCGETS, &modes) < 0) return terminal;
  modes.iflag |= IUTF8;
  sys(ioctl, terminal, TCSETS, &modes);
  resize_terminal(terminal, size);
  return terminal;
}

// Forks a child whose controlling terminal this is. The parent waits for that, or else an early Ctrl+C would reach nobody.
static long fork_onto(int terminal) {
  int ends[2];
  if (sys(pipe2, ends, O_CLOEXEC) < 0) return -1;
  long pid = sys(fork);
  if (pid == 0) {
    sys(setsid);
    sys(ioctl, terminal, TIOCSCTTY, 0);
  }
  sys(close, ends[1]);
  u8 nothing;
  if (pid > 0) sys(read, ends[0], &nothing, 1);
  sys(close, ends[0]);
  return pid;
}

// A terminal's input cannot be closed, and one Ctrl+D ends only one read. So the agent types another whenever the last has been read.
static void type_end_of_input(int master, int terminal) {
  struct termios modes;
  struct pollfd unread;
  unread.fd = terminal;
  unread.events = POLLIN;
  if (sys(poll, &unread, 1, 0) != 0 || sys(ioctl, terminal, TCGETS, &modes) < 0) return;
  // In this mode the key would only be echoed into the output.
  if ((modes.lflag & (ICANON | ECHO)) == ECHO) return;
  if (modes.cc[VEOF]) sys(write, master, &modes.cc[VEOF], 1);
}
