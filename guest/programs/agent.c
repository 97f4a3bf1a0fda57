// Runs commands for the host. src/devices/agent/protocol.ts describes the frames.
//
// Usage: tabvisor-agent [SERIAL-PORT]
// It reaches the host by hv_sock, and loads that driver if need be. It uses the serial port only if the kernel has no such driver.
// `tabvisor-agent --flush-console` only drops the console's unread input.
#include "agent-base.h"
#include "agent-line.h"
#include "agent-terminal.h"

enum { HELLO = 1, TAKEN, STDOUT_DATA, STDERR_DATA, STDIN_CREDIT, EXIT };
enum { START = 16, STDIN_DATA, STDOUT_CREDIT, STDERR_CREDIT, KILL, RESIZE, RESTART, RESEED, START_ON_TERMINAL };
enum { MARK = 0xa57674, VERSION = 2, MAX_RUNNING = 64 };
enum { STREAM_WINDOW = 512 * 1024, MAX_DATA = 128 * 1024, MAX_START = 256 * 1024, SIZE_LENGTH = 8 };
enum { MAX_ORPHANS = 512, NOT_EXECUTABLE = 126, NOT_FOUND = 127 };
// A terminal holds less output than this, so any more comes from children that have outlived the command.
enum { MAX_TERMINAL_OUTPUT = 1024 * 1024, END_OF_INPUT_MS = 50 };

enum { SIGKILL = 9, SIGPIPE = 13, SIGCHLD = 17, LAST_SIGNAL = 64, SIG_SETMASK = 2, WNOHANG = 1 };
enum { F_SETFL = 4, F_DUPFD_CLOEXEC = 1030, F_SETPIPE_SZ = 1031, CLOCK_MONOTONIC = 1 };
enum { PROT_READ = 1, PROT_WRITE = 2, MAP_PRIVATE = 2, MAP_ANONYMOUS = 0x20 };
enum { RNDADDENTROPY = 0x40085203, RNDRESEEDCRNG = 0x5207, SEED_SIZE = 64 };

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
  // The command's end of its terminal, or -1. With a terminal, the first two pipes are its master, and there is no third.
  int terminal;
  long next_end_of_input;
  u32 end_of_input_turns;
  int input_pipe;  // -1 once closed
  bool input_ended;
  // The host's input, and the pipe's, as running totals. What lies between waits in the command's ring.
  u8 *input_ring;
  u32 input_received, input_written, input_credited;
  struct output outputs[2];
};

static struct command commands[MAX_RUNNING];
// Pipes that a finished command's children still hold. Closing them would kill those with SIGPIPE.
static int orphans[MAX_ORPHANS], orphan_count;

static int console = -1, child_signals;
static bool line_broken;
static u8 incoming[sizeof(struct header) + SIZE_LENGTH + MAX_START];
static u32 incoming_length, taken;
static struct {
  struct header header;
  u8 payload[MAX_DATA];
} outgoing;

#define EACH_COMMAND(command) \
  for (struct command *command = commands; command < commands + MAX_RUNNING; command++) if (command->pid)

// Sends the first `length` bytes of outgoing.payload. The host always reads, so this may block.
static void send(u32 type, u32 id, u32 length) {
  outgoing.header.mark_and_type = (u32)MARK << 8 | type;
  outgoing.header.id = id;
  outgoing.header.length = length;
  for (u8 *at = (u8 *)&outgoing, *end = outgoing.payload + length; at < end && !line_broken;) {
    long written = sys(write, line, at, end - at);
    if (written >= 0) at += written;
    else if (written != -EINTR) line_broken = true;
  }
}

static void send_word(u32 type, u32 id, u32 word) {
  copy(outgoing.payload, &word, 4);
  send(type, id, 4);
}

// Starting a command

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

static void refuse(u32 id, const char *message) {
  copy(outgoing.payload, message, length_of(message));
  send(STDERR_DATA, id, length_of(message));
  send_word(EXIT, id, NOT_EXECUTABLE);
}

// Gives each side its end of standard input, output and error. An end that could not be made is negative.
static bool make_pipes(int *ours, int *theirs) {
  for (int i = 0; i < 3; i++) {
    int ends[2];
    if (sys(pipe2, ends, O_CLOEXEC) < 0) return false;
    sys(fcntl, ends[0], F_SETPIPE_SZ, MAX_DATA);
    ours[i] = ends[i == 0];
    theirs[i] = ends[i > 0];
  }
  return true;
}

static bool make_terminal(int *ours, int *theirs, const u32 *size) {
  theirs[0] = open_terminal(&ours[0], size);
  ours[1] = sys(fcntl, ours[0], F_DUPFD_CLOEXEC, 0);
  return theirs[0] >= 0 && ours[1] >= 0;
}

// `size` is null for a command without a terminal.
static void start_command(u32 id, u8 *request, u32 length, const u32 *size) {
  struct command *command = commands;
  while (command < commands + MAX_RUNNING && command->pid) command++;
  int ours[3], theirs[3], terminal = -1;
  for (int i = 0; i < 3; i++) ours[i] = theirs[i] = -1;
  bool has_streams = size ? make_terminal(ours, theirs, size) : make_pipes(ours, theirs);
  if (size) {
    terminal = theirs[0];
    theirs[0] = -1;
  }
  long ring = sys(mmap, 0, STREAM_WINDOW, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, 0);
  long pid = !has_streams || ring < 0 || command == commands + MAX_RUNNING ? -1 : size ? fork_onto(terminal) : sys(fork);
  for (int i = 0; i < 3; i++) {
    if (pid == 0) sys(dup2, size ? terminal : theirs[i], i);
    else if (pid < 0) close_file(&ours[i]);
    else sys(fcntl, ours[i], F_SETFL, O_NONBLOCK);
    close_file(&theirs[i]);
  }
  if (pid == 0) become_command(request, length);
  if (pid < 0) {
    close_file(&terminal);
    if (ring >= 0) sys(munmap, ring, STREAM_WINDOW);
    refuse(id, size && !has_streams ? "the guest cannot open a terminal in /dev/pts\n" : "the guest has no room for another process\n");
    return;
  }
  command->pid = pid;
  command->id = id;
  command->exited = command->input_ended = false;
  command->terminal = terminal;
  command->next_end_of_input = command->end_of_input_turns = 0;
  command->input_pipe = ours[0];
  command->input_ring = (u8 *)ring;
  command->input_received = command->input_written = command->input_credited = 0;
  for (int i = 0; i < 2; i++) {
    command->outputs[i].pipe = ours[i + 1];
    command->outputs[i].credit = STREAM_WINDOW;
  }
}

// A command's streams

static bool queue_input(struct command *command, u8 *bytes, u32 length) {
  if (length > STREAM_WINDOW - (command->input_received - command->input_written)) return false;
  u8 *ring = command->input_ring;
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
  long written = length ? sys(write, command->input_pipe, command->input_ring + at, length) : 0;
  if (written == -EAGAIN) return;
  if (written > 0) command->input_written += written;
  if (written < 0 || (command->input_ended && command->input_written == command->input_received)) {
    close_file(&command->input_pipe);
  } else if (command->input_written - command->input_credited >= MAX_DATA) {
    send_word(STDIN_CREDIT, command->id, command->input_written - command->input_credited);
    command->input_credited = command->input_written;
  }
}

static bool types_end_of_input(struct command *command) {
  return command->terminal >= 0 && command->input_ended && command->input_pipe < 0 && command->outputs[0].pipe >= 0;
}

static void pump_end_of_input(struct command *command) {
  if (!types_end_of_input(command)) return;
  long time[2];
  sys(clock_gettime, CLOCK_MONOTONIC, time);
  long now = time[0] * 1000 + time[1] / 1000000;
  if (now < command->next_end_of_input) return;
  command->next_end_of_input = now + END_OF_INPUT_MS;
  type_end_of_input(command->outputs[0].pipe, command->terminal, ++command->end_of_input_turns);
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
      close_file(&output->pipe);
    }
  }
  if (output->pipe >= 0 && command->exited && !output->left) {
    if (command->terminal < 0 && orphan_count < MAX_ORPHANS) orphans[orphan_count++] = output->pipe;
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
      if (command->terminal >= 0) command->outputs[0].left = MAX_TERMINAL_OUTPUT;
    }
  }
}

static void release(struct command *command) {
  sys(munmap, command->input_ring, STREAM_WINDOW);
  close_file(&command->terminal);
  close_file(&command->input_pipe);
  for (int i = 0; i < 2; i++) close_file(&command->outputs[i].pipe);
  command->pid = 0;
}

// The line

// Kills every command, and begins a new conversation.
static void restart(const char *serial_port) {
  EACH_COMMAND(command) {
    signal_command(command, SIGKILL);
    release(command);
  }
  open_line(serial_port);
  line_broken = false;
  incoming_length = taken = 0;
  send(HELLO, VERSION, 0);
}

static void resize_console(const u32 *size) {
  // A tty forgets its size at its last close, and a login's hang-up makes older descriptors useless.
  int previous = console;
  console = sys(open, "/dev/ttyS0", O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
  resize_terminal(console, size);
  close_file(&previous);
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
  close_file(&random);
}

// False if the conversation has to start again.
static bool handle_frame(u32 type, u32 id, u8 *payload, u32 length) {
  u32 *words = (u32 *)payload;
  if (type == START || type == START_ON_TERMINAL) {
    u32 skipped = type == START ? 0 : SIZE_LENGTH;
    if (length <= skipped + 4 || payload[length - 1]) return false;
    u32 argc = words[skipped / 4];
    if (!argc || argc >= length - skipped - 4) return false;
    start_command(id, payload + skipped, length - skipped, skipped ? words : 0);
  } else if (type == RESIZE && length == SIZE_LENGTH) {
    if (!id) resize_console(words);
    EACH_COMMAND(command) {
      if (command->id == id) resize_terminal(command->outputs[0].pipe, words);
    }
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
  if (count <= 0) return false;
  incoming_length += count;
  taken += count;
  if (taken >= line_window / 4) {
    send_word(TAKEN, 0, taken);
    taken = 0;
  }
  u32 used = 0;
  while (incoming_length - used >= sizeof(struct header)) {
    struct header *header = (struct header *)(incoming + used);
    if (header->mark_and_type >> 8 != MARK || header->length > SIZE_LENGTH + MAX_START) return false;
    if (incoming_length - used < sizeof *header + header->length) break;
    if (!handle_frame(header->mark_and_type & 0xff, header->id, (u8 *)(header + 1), header->length)) return false;
    used += sizeof *header + header->length;
  }
  incoming_length -= used;
  if (used) copy(incoming, incoming + used, incoming_length);
  return true;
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
  int timeout = -1;
  bool is_due = false;
  watched_count = 0;
  watch(line, POLLIN);
  watch(child_signals, POLLIN);
  for (int i = 0; i < orphan_count; i++) watch(orphans[i], POLLIN);
  EACH_COMMAND(command) {
    if (types_end_of_input(command)) timeout = END_OF_INPUT_MS;
    // A terminal does not say how much output is left, so it is read until it has no more.
    if (command->exited && command->terminal >= 0 && command->outputs[0].credit) is_due = true;
    if (command->input_written != command->input_received) watch(command->input_pipe, POLLOUT);
    for (int i = 0; i < 2; i++) {
      if (command->outputs[i].credit) watch(command->outputs[i].pipe, POLLIN);
    }
  }
  while (sys(poll, watched, watched_count, is_due ? 0 : timeout) < 0) continue;
}

// The host runs this before a Ctrl+C that follows a large paste. Once a terminal holds 4 KiB that no program has read, Linux looks at no
// further input, so it would not see that key.
static void flush_console(void) {
  long terminal = sys(open, "/dev/ttyS0", O_RDWR | O_NOCTTY | O_NONBLOCK);
  long result = sys(ioctl, terminal, TCFLSH, TCIFLUSH);
  sys(exit, result < 0);
}

void start(long *stack) {
  // The word after the last argument is null.
  const char *serial_port = (char *)stack[2];
  if (serial_port && after_prefix((char *)serial_port, "--flush-console")) flush_console();
  set_up_signals();
  line_broken = true;
  for (;;) {
    while (line_broken) restart(serial_port);
    wait_for_work();
    if (watched[0].revents && !receive()) line_broken = true;
    if (watched[1].revents) reap_children();
    drain_orphans();
    EACH_COMMAND(command) {
      pump_input(command);
      pump_end_of_input(command);
      for (int i = 0; i < 2; i++) pump_output(command, i);
      if (command->exited && command->outputs[0].pipe < 0 && command->outputs[1].pipe < 0) {
        send_word(EXIT, command->id, command->code);
        release(command);
      }
    }
  }
}
