// The pseudo-terminals of commands. The agent has the master's end, and the command has the other.

enum { TIOCSCTTY = 0x540e, TIOCSWINSZ = 0x5414, TIOCGPTPEER = 0x5441, TIOCSPTLCK = 0x40045431 };
enum { IUTF8 = 0x4000, ICANON = 2, ECHO = 8, VEOF = 4 };
enum { TURNS_PER_OFFER = 10, OFFER_MS = 5 };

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

static bool has_input(int terminal) {
  struct pollfd unread;
  unread.fd = terminal;
  unread.events = POLLIN;
  return sys(poll, &unread, 1, 0) != 0;
}

// A program that waits in read() holds a lock, for which even an empty read has to wait.
static bool has_reader(int master) {
  u8 nothing;
  int probe = sys(ioctl, master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
  bool is_locked = sys(read, probe, &nothing, 0) == -EAGAIN;
  close_file(&probe);
  return is_locked;
}

// A terminal's input cannot be closed, and one Ctrl+D ends only one read. So the agent keeps calling this, and counts the turns.
static void type_end_of_input(int master, int terminal, u32 turn) {
  struct termios modes;
  if (has_input(terminal) || sys(ioctl, terminal, TCGETS, &modes) < 0 || !modes.cc[VEOF]) return;
  // In this mode the key would only be echoed into the output.
  if ((modes.lflag & (ICANON | ECHO)) == ECHO) return;
  // A key that nobody reads would turn into a NUL when a shell switches to editing its line. So a program that waits in poll(), which
  // the agent cannot see, gets the key only now and then, and only for a moment.
  bool is_awaited = !(modes.lflag & ICANON) || has_reader(master);
  if (!is_awaited && turn % TURNS_PER_OFFER) return;
  sys(write, master, &modes.cc[VEOF], 1);
  if (is_awaited) return;
  sys(poll, 0, 0, OFFER_MS);
  // The key may have finished a line, and that must stay.
  int line_length = 0;
  if (has_input(terminal) && sys(ioctl, terminal, FIONREAD, &line_length) == 0 && !line_length) sys(ioctl, terminal, TCFLSH, TCIFLUSH);
}
