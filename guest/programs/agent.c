// Runs commands for the host, over the second serial port. src/machine/exec/protocol.ts describes the frames.
#include "linux.h"

enum { HELLO = 1, TAKEN, STDOUT_DATA, STDERR_DATA, STDIN_CREDIT, EXIT };
enum { START = 16, STDIN_DATA, STDOUT_CREDIT, STDERR_CREDIT, KILL, RESIZE, RESTART, RESEED };
enum { MARK = 0xa57674, VERSION = 1, MAX_RUNNING = 64 };
enum { STREAM_WINDOW = 64 * 1024, LINE_WINDOW = 32 * 1024, MAX_DATA = 16 * 1024, MAX_START = 256 * 1024 };
enum { MAX_ORPHANS = 512, MAX_PATH = 4096, NOT_EXECUTABLE = 126, NOT_FOUND = 127 };

enum { SIGKILL = 9, SIGPIPE = 13, SIGCHLD = 17, LAST_SIGNAL = 64, SIG_SETMASK = 2, WNOHANG = 1 };
enum { POLLIN = 1, POLLOUT = 4, F_SETFL = 4 };
enum { TCSETS = 0x5402, TCFLSH = 0x540b, TCIFLUSH = 0, TIOCSWINSZ = 0x5414, FIONREAD = 0x541b };
enum { RNDADDENTROPY = 0x40085203, RNDRESEEDCRNG = 0x5207, SEED_SIZE = 64 };
enum { B115200 = 0x1002, CS8 = 0x30, CREAD = 0x80, CLOCAL = 0x800, VMIN = 6 };

struct termios {
  u32 iflag, oflag, cflag, lflag;
  u8 line, cc[19];
};

struct pollfd {
  int fd;
  short events, revents;
};

struct header {
  u32 mark_and_type, id, length;
};

struct output {
  int pipe;  // -1 once all is sent
  u32 credit;
  u32 left;  // after the exit: how much of the pipe's content is the command's own
};

struct command {
  int pid;  // 0 for a free slot
  u32 id;
  bool exited;
  u32 code;
  int input_pipe;  // -1 once closed
  bool input_ended;
  // The host's input, and the pipe's, as running totals. What lies between waits in the command's ring.
  u32 input_received, input_written, input_credited;
  struct output outputs[2];
};

static struct command commands[MAX_RUNNING];
static u8 input_rings[MAX_RUNNING][STREAM_WINDOW];
// Pipes that a finished command's children still hold. Closing them would kill those with SIGPIPE.
static int orphans[MAX_ORPHANS], orphan_count;

static int line, console = -1, child_signals;
static u8 incoming[sizeof(struct header) + MAX_START];
static u32 incoming_length, taken;
static struct {
  struct header header;
  u8 payload[MAX_DATA];
} outgoing;

#define EACH_COMMAND(command) \
  for (struct command *command = commands; command < commands + MAX_RUNNING; command++) if (command->pid)

static u32 min(u32 a, u32 b) {
  return a < b ? a : b;
}

static void close_pipe(int *pipe) {
  if (*pipe >= 0) sys(close, *pipe);
  *pipe = -1;
}

// Sends the first `length` bytes of outgoing.payload. The host always reads, so this may block.
static void send(u32 type, u32 id, u32 length) {
  outgoing.header.mark_and_type = (u32)MARK << 8 | type;
  outgoing.header.id = id;
  outgoing.header.length = length;
  for (u8 *at = (u8 *)&outgoing, *end = outgoing.payload + length; at < end;) {
    long written = sys(write, line, at, end - at);
    if (written >= 0) at += written;
    else if (written != -EINTR) fail("agent", "cannot write to the host", written, 1);
  }
}

static void send_word(u32 type, u32 id, u32 word) {
  copy(outgoing.payload, &word, 4);
  send(type, id, 4);
}

// Starting a command

// Returns only on failure, with the most telling error.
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

static void become_command(u8 *request, u32 length) {
  static char *strings[MAX_START];
  static const u64 no_signals = 0;
  sys(setsid);
  sys(rt_sigprocmask, SIG_SETMASK, &no_signals, 0, 8);

  u32 argc = *(u32 *)request, count = 0;
  char *directory = (char *)request + 4, *end = (char *)request + length;
  for (char *at = directory + length_of(directory) + 1; at < end; at += length_of(at) + 1) {
    strings[count++] = at;
    // Leaves the null pointer that ends the arguments.
    if (count == argc) count++;
  }
  long result = sys(chdir, directory);
  if (result < 0) fail(directory, "cannot enter the directory", result, NOT_EXECUTABLE);
  result = execute(strings, strings + argc + 1);
  if (result == -ENOENT || result == -ENOTDIR) fail(strings[0], "not found", 0, NOT_FOUND);
  fail(strings[0], "cannot execute it", result, NOT_EXECUTABLE);
}

static void refuse(u32 id) {
  static const char message[] = "the guest has no room for another process\n";
  copy(outgoing.payload, message, sizeof message - 1);
  send(STDERR_DATA, id, sizeof message - 1);
  send_word(EXIT, id, NOT_EXECUTABLE);
}

static void start_command(u32 id, u8 *request, u32 length) {
  struct command *command = commands;
  while (command < commands + MAX_RUNNING && command->pid) command++;
  int pipes[3][2];
  bool ready = command < commands + MAX_RUNNING;
  for (int i = 0; i < 3; i++) {
    pipes[i][0] = pipes[i][1] = -1;
    if (sys(pipe2, pipes[i], O_CLOEXEC) < 0) ready = false;
  }
  long pid = ready ? sys(fork) : -1;
  for (int i = 0; i < 3; i++) {
    int *theirs = &pipes[i][i > 0], *ours = &pipes[i][i == 0];
    if (pid == 0) sys(dup2, *theirs, i);
    else if (pid < 0) close_pipe(ours);
    else sys(fcntl, *ours, F_SETFL, O_NONBLOCK);
    close_pipe(theirs);
  }
  if (pid == 0) become_command(request, length);
  if (pid < 0) {
    refuse(id);
    return;
  }
  command->pid = pid;
  command->id = id;
  command->exited = command->input_ended = false;
  command->input_pipe = pipes[0][1];
  command->input_received = command->input_written = command->input_credited = 0;
  for (int i = 0; i < 2; i++) {
    command->outputs[i].pipe = pipes[i + 1][0];
    command->outputs[i].credit = STREAM_WINDOW;
  }
}

// A command's streams

static bool queue_input(struct command *command, u8 *bytes, u32 length) {
  if (length > STREAM_WINDOW - (command->input_received - command->input_written)) return false;
  u8 *ring = input_rings[command - commands];
  u32 at = command->input_received % STREAM_WINDOW, first = min(length, STREAM_WINDOW - at);
  copy(ring + at, bytes, first);
  copy(ring, bytes + first, length - first);
  command->input_received += length;
  if (!length) command->input_ended = true;
  return true;
}

static void pump_input(struct command *command) {
  if (command->input_pipe < 0) return;
  u32 at = command->input_written % STREAM_WINDOW;
  u32 length = min(command->input_received - command->input_written, STREAM_WINDOW - at);
  long written = length ? sys(write, command->input_pipe, input_rings[command - commands] + at, length) : 0;
  if (written == -EAGAIN) return;
  if (written > 0) command->input_written += written;
  if (written < 0 || (command->input_ended && command->input_written == command->input_received)) {
    close_pipe(&command->input_pipe);
  } else if (command->input_written - command->input_credited >= MAX_DATA) {
    send_word(STDIN_CREDIT, command->id, command->input_written - command->input_credited);
    command->input_credited = command->input_written;
  }
}

static void pump_output(struct command *command, int index) {
  struct output *output = &command->outputs[index];
  u32 room = min(min(output->credit, MAX_DATA), command->exited ? output->left : MAX_DATA);
  if (output->pipe >= 0 && room) {
    long length = sys(read, output->pipe, outgoing.payload, room);
    if (length > 0) {
      output->credit -= length;
      output->left -= length;
      send(STDOUT_DATA + index, command->id, length);
    } else if (length != -EAGAIN || command->exited) {
      close_pipe(&output->pipe);
    }
  }
  if (output->pipe >= 0 && command->exited && !output->left) {
    if (orphan_count < MAX_ORPHANS) orphans[orphan_count++] = output->pipe;
    else sys(close, output->pipe);
    output->pipe = -1;
  }
}

static void drain_orphans(void) {
  for (int i = orphan_count - 1; i >= 0; i--) {
    long length = sys(read, orphans[i], outgoing.payload, MAX_DATA);
    if (length > 0 || length == -EAGAIN) continue;
    sys(close, orphans[i]);
    orphans[i] = orphans[--orphan_count];
  }
}

// A command's end

static void signal_command(struct command *command, int signal) {
  // A child that has not yet run has no process group of its own.
  if (sys(kill, -command->pid, signal) < 0 && !command->exited) sys(kill, command->pid, signal);
}

static void reap_children(void) {
  int pid, status;
  sys(read, child_signals, outgoing.payload, MAX_DATA);
  while ((pid = sys(wait4, -1, &status, WNOHANG, 0)) > 0) {
    EACH_COMMAND(command) {
      if (command->pid != pid || command->exited) continue;
      command->exited = true;
      command->code = status & 0x7f ? 128 + (status & 0x7f) : status >> 8 & 0xff;
      // Waiting for the end of the pipes would mean waiting for the children that it left in the background.
      for (int i = 0; i < 2; i++) sys(ioctl, command->outputs[i].pipe, FIONREAD, &command->outputs[i].left);
    }
  }
}

static void release(struct command *command) {
  close_pipe(&command->input_pipe);
  for (int i = 0; i < 2; i++) close_pipe(&command->outputs[i].pipe);
  command->pid = 0;
}

// The line

static void restart(void) {
  EACH_COMMAND(command) {
    signal_command(command, SIGKILL);
    release(command);
  }
  sys(ioctl, line, TCFLSH, TCIFLUSH);
  incoming_length = taken = 0;
  send(HELLO, VERSION, 0);
}

static void resize_console(u32 columns, u32 rows) {
  u16 size[4];
  size[0] = rows;
  size[1] = columns;
  size[2] = size[3] = 0;
  // A tty forgets its size at its last close, and a login's hang-up makes older descriptors useless.
  int previous = console;
  console = sys(open, "/dev/ttyS0", O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
  sys(ioctl, console, TIOCSWINSZ, size);
  close_pipe(&previous);
}

// Copies of one snapshot would otherwise all draw the same random numbers.
static void reseed(u8 *bytes) {
  struct {
    int bits, size;
    u8 bytes[SEED_SIZE];
  } seed;
  seed.bits = 8 * SEED_SIZE;
  seed.size = SEED_SIZE;
  copy(seed.bytes, bytes, SEED_SIZE);
  int random = sys(open, "/dev/urandom", O_WRONLY | O_CLOEXEC);
  sys(ioctl, random, RNDADDENTROPY, &seed);
  sys(ioctl, random, RNDRESEEDCRNG);
  close_pipe(&random);
}

// False if the conversation has to start again.
static bool handle_frame(u32 type, u32 id, u8 *payload, u32 length) {
  u32 *words = (u32 *)payload;
  if (type == START) {
    if (length <= 4 || payload[length - 1] || !words[0] || words[0] >= length - 4) return false;
    start_command(id, payload, length);
  } else if (type == RESIZE && length == 8) {
    resize_console(words[0], words[1]);
  } else if (type == RESEED && length == SEED_SIZE) {
    reseed(payload);
  } else if (type == STDIN_DATA || (type >= STDOUT_CREDIT && type <= KILL && length == 4)) {
    // A frame may cross with its command's exit, so an unknown id is no fault.
    EACH_COMMAND(command) {
      if (command->id != id) continue;
      if (type == STDIN_DATA) return queue_input(command, payload, length);
      if (type == KILL) signal_command(command, words[0]);
      else command->outputs[type - STDOUT_CREDIT].credit += words[0];
    }
  } else {
    return false;
  }
  return true;
}

static bool receive(void) {
  long count = sys(read, line, incoming + incoming_length, sizeof incoming - incoming_length);
  if (count == -EINTR) return true;
  if (count <= 0) fail("agent", "cannot read from the host", count, 1);
  incoming_length += count;
  taken += count;
  if (taken >= LINE_WINDOW / 4) {
    send_word(TAKEN, 0, taken);
    taken = 0;
  }
  u32 used = 0;
  while (incoming_length - used >= sizeof(struct header)) {
    struct header *header = (struct header *)(incoming + used);
    if (header->mark_and_type >> 8 != MARK || header->length > MAX_START) return false;
    if (incoming_length - used < sizeof *header + header->length) break;
    if (!handle_frame(header->mark_and_type & 0xff, header->id, (u8 *)(header + 1), header->length)) return false;
    used += sizeof *header + header->length;
  }
  incoming_length -= used;
  if (used) copy(incoming, incoming + used, incoming_length);
  return true;
}

static void open_line(void) {
  static struct termios raw;
  raw.cflag = B115200 | CS8 | CREAD | CLOCAL;
  raw.cc[VMIN] = 1;
  line = sys(open, "/dev/ttyS1", O_RDWR | O_NOCTTY | O_CLOEXEC);
  // On a machine with no second port, exiting would only have init start the agent over and over.
  if (sys(ioctl, line, TCSETS, &raw) < 0) {
    for (;;) sys(pause);
  }
}

static void set_up_signals(void) {
  static const u64 default_action[4];
  static const u64 child = 1 << (SIGCHLD - 1), blocked = 1 << (SIGCHLD - 1) | 1 << (SIGPIPE - 1);
  // Commands would inherit any signal that init left ignored.
  for (int signal = 1; signal <= LAST_SIGNAL; signal++) sys(rt_sigaction, signal, default_action, 0, 8);
  sys(rt_sigprocmask, SIG_SETMASK, &blocked, 0, 8);
  child_signals = sys(signalfd4, -1, &child, 8, O_NONBLOCK | O_CLOEXEC);
}

// The loop

static struct pollfd watched[2 + 3 * MAX_RUNNING + MAX_ORPHANS];
static int watched_count;

static void watch(int fd, short events) {
  if (fd < 0) return;
  watched[watched_count].fd = fd;
  watched[watched_count++].events = events;
}

static void wait_for_work(void) {
  watched_count = 0;
  watch(line, POLLIN);
  watch(child_signals, POLLIN);
  for (int i = 0; i < orphan_count; i++) watch(orphans[i], POLLIN);
  EACH_COMMAND(command) {
    if (command->input_written != command->input_received) watch(command->input_pipe, POLLOUT);
    for (int i = 0; i < 2; i++) {
      if (command->outputs[i].credit) watch(command->outputs[i].pipe, POLLIN);
    }
  }
  while (sys(poll, watched, watched_count, -1) < 0) continue;
}

void start(long *stack) {
  set_up_signals();
  open_line();
  restart();
  for (;;) {
    wait_for_work();
    if (watched[0].revents && !receive()) restart();
    if (watched[1].revents) reap_children();
    drain_orphans();
    EACH_COMMAND(command) {
      pump_input(command);
      for (int i = 0; i < 2; i++) pump_output(command, i);
      if (command->exited && command->outputs[0].pipe < 0 && command->outputs[1].pipe < 0) {
        send_word(EXIT, command->id, command->code);
        release(command);
      }
    }
  }
}
