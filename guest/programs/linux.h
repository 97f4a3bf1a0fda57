// What the guests' programs need of Linux on x86-64. They use no C library, so they run on any root.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long u64;
typedef enum { false, true } bool;

enum {
  SYS_read = 0, SYS_write = 1, SYS_open = 2, SYS_close = 3, SYS_poll = 7, SYS_rt_sigaction = 13,
  SYS_rt_sigprocmask = 14, SYS_ioctl = 16, SYS_access = 21, SYS_dup2 = 33, SYS_pause = 34,
  SYS_nanosleep = 35, SYS_fork = 57, SYS_execve = 59, SYS_exit = 60, SYS_wait4 = 61, SYS_kill = 62,
  SYS_fcntl = 72, SYS_chdir = 80, SYS_unlink = 87, SYS_setsid = 112, SYS_chroot = 161, SYS_mount = 165,
  SYS_signalfd4 = 289, SYS_pipe2 = 293, SYS_finit_module = 313,
};
enum { ENOENT = 2, EINTR = 4, ENXIO = 6, EAGAIN = 11, ENOTDIR = 20, ENAMETOOLONG = 36 };
enum { O_RDONLY = 0, O_WRONLY = 1, O_RDWR = 2, O_NOCTTY = 0400, O_NONBLOCK = 04000, O_CLOEXEC = 02000000 };
enum { STDERR = 2 };

// Returns a negated error number on failure, as the kernel does.
long system_call(long number, long a, long b, long c, long d, long e);
#define SYSTEM_CALL(number, a, b, c, d, e, ...) \
  system_call(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e))
#define sys(...) SYSTEM_CALL(SYS_##__VA_ARGS__, 0, 0, 0, 0, 0, 0)

// Each program defines this, and never returns from it. The stack holds argc, argv and the environment.
void start(long *stack);

__asm__(
    ".text\n"
    ".globl _start, system_call\n"
    "_start:\n"
    "  mov %rsp, %rdi\n"
    "  call start\n"
    "system_call:\n"
    "  mov %rdi, %rax\n"
    "  mov %rsi, %rdi\n"
    "  mov %rdx, %rsi\n"
    "  mov %rcx, %rdx\n"
    "  mov %r8, %r10\n"
    "  mov %r9, %r8\n"
    "  syscall\n"
    "  ret\n");

// Copies upwards, so the ranges may overlap if `to` is the lower one.
static void copy(void *to, const void *from, u64 count) {
  u64 unused[3];
  __asm__ volatile("rep movsb"
                   : "=D"(unused[0]), "=S"(unused[1]), "=c"(unused[2])
                   : "0"(to), "1"(from), "2"(count)
                   : "memory");
}

static u64 length_of(const char *text) {
  u64 length = 0;
  while (text[length]) length++;
  return length;
}

// What follows `prefix` in `text`, or null if the text does not start with it.
static char *after_prefix(char *text, const char *prefix) {
  while (*prefix) {
    if (*text++ != *prefix++) return 0;
  }
  return text;
}

static void print_error(const char *text) {
  sys(write, STDERR, text, length_of(text));
}

// Prints "SUBJECT: PROBLEM (errno N)" for the result of a system call, and exits.
static void fail(const char *subject, const char *problem, long result, int exit_code) {
  char digits[8];
  char *first = digits + sizeof digits;
  *--first = 0;
  for (long error = -result; error > 0; error /= 10) *--first = '0' + error % 10;
  print_error(subject);
  print_error(": ");
  print_error(problem);
  if (*first) {
    print_error(" (errno ");
    print_error(first);
    print_error(")");
  }
  print_error("\n");
  sys(exit, exit_code);
}
