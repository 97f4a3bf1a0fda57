// Drops the console's unread input. The host runs this before it sends a Ctrl+C that follows a large paste. Once a terminal holds 4 KiB
// that no program has read, Linux looks at no further input, so it would not see the Ctrl+C.
#include "linux.h"

enum { TCFLSH = 0x540b, TCIFLUSH = 0 };

void start(long *stack) {
  long console = sys(open, "/dev/ttyS0", O_RDWR | O_NOCTTY | O_NONBLOCK);
  long result = console < 0 ? console : sys(ioctl, console, TCFLSH, TCIFLUSH);
  if (result < 0) fail("/dev/ttyS0", "cannot drop its input", result, 1);
  sys(exit, 0);
}
