// Runs test cases on this machine's processor. It reads a setup and then cases from standard input, and
// writes one outcome for each case to standard output. host-processor.ts describes the stream.
//
// A case starts with IRETQ and ends at its first exception, which Linux reports as a signal with every
// register. There is no C library, because a case owns FS and so there can be no thread-local storage.

#include <cpuid.h>
#include <stddef.h>
#include <asm/ldt.h>
#include <asm/prctl.h>
#include <asm/sigcontext.h>
#include <asm/signal.h>
#include <asm/ucontext.h>
#include <asm/unistd.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/mman.h>
#include <linux/prctl.h>
#include <linux/seccomp.h>
#include <stdint.h>

enum { PAGE = 4096, PAGES = 8, ARENA = PAGES * PAGE, MAX_VIEWS = 4, MAX_LDT = 16, BLOCK = 16, MAX_PATCHES = 32 };
enum { INVALID_OPCODE = 6, PAGE_FAULT = 14, MAX_ATTEMPTS = 4 };
enum { FXSAVE_USED = 416, XSAVE_COMPONENTS = 512, XSAVE_AVX = 576, AVX = 4 };
enum { ES, CS, SS, DS, FS, GS };

struct setup {
  uint64_t views[MAX_VIEWS];
  uint64_t ldt[MAX_LDT];
  uint8_t protections[PAGES];
  uint8_t background[ARENA];
};

// The same layout as Registers in registers.ts.
struct registers {
  uint64_t general[16], rip, rflags, fs_base, gs_base;
  uint16_t selectors[6], vector, patches;
  uint64_t error_code, cr2;
  uint8_t fxsave[512], upper_halves[256];
} __attribute__((aligned(16)));

struct patch {
  uint16_t offset, length;
};

static struct setup setup;
static struct registers state;
__attribute__((used)) static int has_avx;
static uint8_t *arena;
static uint8_t before[ARENA] __attribute__((aligned(16)));
static uint8_t signal_stack[1 << 16];
static uint8_t input[1 << 16], output[1 << 17];
static long input_start, input_end, output_end;

static long call(long number, long a, long b, long c, long d, long e) {
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e >> 32, r9 __asm__("r9") = (uint32_t)e;
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
  return number;
}

static long map(long address, long length, long protection, long flags, long file, long offset) {
  return call(__NR_mmap, address, length, protection, flags, file << 32 | offset);
}

static void copy(void *to, const void *from, long length) {
  __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(length) : : "memory");
}

static void require(int condition, const char *message) {
  if (condition) return;
  for (; *message; message++) call(__NR_write, 2, (long)message, 1, 0, 0);
  call(__NR_exit, 1, 0, 0, 0, 0);
}

// Returns 0 at the end of the input.
static int receive(void *to, long length) {
  while (length > 0) {
    if (input_start == input_end) {
      input_start = 0;
      input_end = call(__NR_read, 0, (long)input, sizeof input, 0, 0);
      if (input_end <= 0) return 0;
    }
    long count = input_end - input_start < length ? input_end - input_start : length;
    copy(to, input + input_start, count);
    to = (uint8_t *)to + count;
    input_start += count;
    length -= count;
  }
  return 1;
}

static void flush(void) {
  for (long done = 0; done < output_end;) {
    long count = call(__NR_write, 1, (long)output + done, output_end - done, 0, 0);
    require(count > 0, "cannot write an outcome");
    done += count;
  }
  output_end = 0;
}

static void send(const void *from, long length) {
  copy(output + output_end, from, length);
  output_end += length;
}

// IRET to a 16-bit stack loads only SP, so the rest of ESP comes from the address of its frame.
__attribute__((used)) static const long frame_top = 0x5a5a80000000 + PAGE;

// enter() returns when the signal handler calls leave(). SA_NODEFER makes it safe never to leave the
// handler by sigreturn.
void enter(struct registers *), leave(void), on_signal(void);
__asm__(
    ".lcomm saved_stack, 8\n"
    ".globl _start\n"
    "_start: call run\n"
    "enter:\n"
    "  .irp r, rbx, rbp, r12, r13, r14, r15; push %\\r; .endr\n"
    "  mov %rsp, saved_stack(%rip)\n"
    "  mov frame_top(%rip), %rsp\n"
    "  fxrstor64 192(%rdi)\n"
    "  cmpl $0, has_avx(%rip); je 1f\n"
    "  .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; vinsertf128 $1, 704+16*\\n(%rdi), %ymm\\n, %ymm\\n; .endr\n"
    "1:\n"
    "  mov 160(%rdi), %es; mov 166(%rdi), %ds\n"
    "  movzwl 164(%rdi), %eax; push %rax; push 32(%rdi); push 136(%rdi)\n"
    "  movzwl 162(%rdi), %eax; push %rax; push 128(%rdi)\n"
    "  mov 0(%rdi), %rax; mov 8(%rdi), %rcx; mov 16(%rdi), %rdx; mov 24(%rdi), %rbx\n"
    "  mov 40(%rdi), %rbp; mov 48(%rdi), %rsi\n"
    "  .irp n, 8, 9, 10, 11, 12, 13, 14, 15; mov 8*\\n(%rdi), %r\\n; .endr\n"
    "  mov 56(%rdi), %rdi\n"
    "  iretq\n"
    // The case may have set the alignment-check flag, which Linux leaves set for the handler.
    "on_signal: push $0x202; popf; mov %rdx, %rdi; jmp record\n"
    "leave:\n"
    "  mov saved_stack(%rip), %rsp\n"
    "  .irp r, r15, r14, r13, r12, rbp, rbx; pop %\\r; .endr\n"
    "  ret\n");

__attribute__((used)) static void record(struct ucontext *context) {
  struct sigcontext *c = &context->uc_mcontext;
  uint64_t general[] = {c->rax, c->rcx, c->rdx, c->rbx, c->rsp, c->rbp, c->rsi, c->rdi,
                        c->r8,  c->r9,  c->r10, c->r11, c->r12, c->r13, c->r14, c->r15};
  copy(state.general, general, sizeof general);
  const uint8_t *area = (uint8_t *)c->fpstate;
  static const uint8_t zeros[sizeof state.upper_halves];
  copy(state.fxsave, area, FXSAVE_USED);
  if (has_avx) copy(state.upper_halves, area[XSAVE_COMPONENTS] & AVX ? area + XSAVE_AVX : zeros, sizeof zeros);
  state.rip = c->rip;
  state.rflags = c->eflags;
  state.vector = c->trapno;
  state.error_code = c->err;
  state.cr2 = c->trapno == PAGE_FAULT ? c->cr2 : 0;
  state.selectors[CS] = c->cs;
  state.selectors[SS] = c->ss;
  __asm__ volatile("mov %%es, %0; mov %%ds, %1; mov %%fs, %2; mov %%gs, %3"
                   : "=m"(state.selectors[ES]), "=m"(state.selectors[DS]), "=m"(state.selectors[FS]),
                     "=m"(state.selectors[GS]));
  call(__NR_arch_prctl, ARCH_GET_FS, (long)&state.fs_base, 0, 0, 0);
  call(__NR_arch_prctl, ARCH_GET_GS, (long)&state.gs_base, 0, 0, 0);
  leave();
}

static void catch_signals(void) {
  stack_t stack = {.ss_sp = signal_stack, .ss_size = sizeof signal_stack};
  require(call(__NR_sigaltstack, (long)&stack, 0, 0, 0, 0) == 0, "sigaltstack failed");
  struct sigaction action = {
      .sa_handler = (__sighandler_t)on_signal,
      .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESTORER,
      .sa_restorer = leave,
  };
  int signals[] = {SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV};
  for (unsigned i = 0; i < sizeof signals / sizeof *signals; i++) {
    require(call(__NR_rt_sigaction, signals[i], (long)&action, 0, 8, 0) == 0, "sigaction failed");
  }
}

static void map_arena(void) {
  long file = call(__NR_memfd_create, (long)"arena", 0, 0, 0, 0);
  require(file >= 0 && call(__NR_ftruncate, file, ARENA, 0, 0, 0) == 0, "cannot create the arena");
  arena = (uint8_t *)map(0, ARENA, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  copy(arena, setup.background, ARENA);
  copy(before, setup.background, ARENA);
  for (int view = 0; view < MAX_VIEWS && setup.views[view]; view++) {
    for (long page = 0; page < PAGES; page++) {
      if (!setup.protections[page]) continue;
      long address = setup.views[view] + page * PAGE;
      // Populated, so that a fault's error code says that the page is present.
      long flags = MAP_SHARED | MAP_FIXED_NOREPLACE | MAP_POPULATE;
      require(map(address, PAGE, setup.protections[page], flags, file, page * PAGE) == address, "cannot map the arena");
    }
  }
}

static void load_ldt(void) {
  for (unsigned i = 0; i < MAX_LDT && setup.ldt[i]; i++) {
    uint64_t d = setup.ldt[i];
    struct user_desc entry = {
        .entry_number = i,
        .base_addr = (d >> 16 & 0xffffff) | (d >> 56) << 24,
        .limit = (d & 0xffff) | (d >> 48 & 15) << 16,
        .read_exec_only = !(d >> 41 & 1),
        .contents = d >> 42 & 3,
        .seg_not_present = !(d >> 47 & 1),
        .seg_32bit = d >> 54 & 1,
        .limit_in_pages = d >> 55 & 1,
    };
    // A case finds out whether this worked.
    call(__NR_modify_ldt, 0x11, (long)&entry, sizeof entry, 0, 0);
  }
}

// Sends each block that the case changed, and undoes the change.
static void send_outcome(void) {
  long header = output_end;
  output_end += sizeof state;
  state.patches = 0;
  for (int page = 0; page < PAGES; page++) {
    if (!(setup.protections[page] & PROT_WRITE)) continue;
    for (int offset = page * PAGE; offset < (page + 1) * PAGE; offset += BLOCK) {
      const uint64_t *now = (uint64_t *)(arena + offset), *old = (uint64_t *)(before + offset);
      if (now[0] == old[0] && now[1] == old[1]) continue;
      send(&(struct patch){offset, BLOCK}, sizeof(struct patch));
      send(now, BLOCK);
      copy(arena + offset, old, BLOCK);
      state.patches++;
    }
  }
  copy(output + header, &state, sizeof state);
  if (output_end > (long)sizeof output / 2) flush();
}

// The kernel sets the bases, because some hosts have no WRFSBASE. That also makes the selectors null.
static void load_fs_and_gs(void) {
  require(call(__NR_arch_prctl, ARCH_SET_FS, state.fs_base, 0, 0, 0) == 0, "cannot set the base of FS");
  require(call(__NR_arch_prctl, ARCH_SET_GS, state.gs_base, 0, 0, 0) == 0, "cannot set the base of GS");
  if (state.selectors[FS]) __asm__ volatile("mov %0, %%fs" : : "m"(state.selectors[FS]));
  if (state.selectors[GS]) __asm__ volatile("mov %0, %%gs" : : "m"(state.selectors[GS]));
}

// From here on the process can make only the calls below, whatever bytes a case holds. A kernel without
// filters refuses this; the generator makes no system calls anyway.
static void confine(void) {
#define ALLOW(number) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
  static struct sock_filter filter[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, arch)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, AUDIT_ARCH_X86_64, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      ALLOW(__NR_read), ALLOW(__NR_write), ALLOW(__NR_exit), ALLOW(__NR_arch_prctl),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
  };
  struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
  call(__NR_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  call(__NR_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, (long)&program, 0, 0);
}

static void run_case(void) {
  struct patch patches[MAX_PATCHES];
  int count = state.patches;
  require(count <= MAX_PATCHES, "a case has too many patches");
  for (struct patch *patch = patches; patch < patches + count; patch++) {
    require(receive(patch, sizeof *patch) && patch->offset + patch->length <= ARENA, "a patch is outside the arena");
    require(receive(before + patch->offset, patch->length), "a patch is cut short");
    copy(arena + patch->offset, before + patch->offset, patch->length);
  }
  // A hypervisor with shadow page tables may emulate an instruction that is the first to touch a page. It
  // then does half of a store that faults, or answers with #UD. So those outcomes get a few more attempts.
  struct registers start;
  copy(&start, &state, sizeof state);
  for (int attempt = 1;; attempt++) {
    load_fs_and_gs();
    enter(&state);
    if ((state.vector != INVALID_OPCODE && state.vector != PAGE_FAULT) || attempt == MAX_ATTEMPTS) break;
    copy(&state, &start, sizeof state);
    copy(arena, before, ARENA);
  }
  send_outcome();
  for (struct patch *patch = patches; patch < patches + count; patch++) {
    copy(arena + patch->offset, setup.background + patch->offset, patch->length);
    copy(before + patch->offset, setup.background + patch->offset, patch->length);
  }
}

__attribute__((used)) static void run(void) {
  require(receive(&setup, sizeof setup), "the setup is cut short");
  unsigned eax, ebx, ecx, edx;
  __cpuid(1, eax, ebx, ecx, edx);
  has_avx = (ecx & bit_AVX) && (ecx & bit_OSXSAVE);
  map_arena();
  long frame_page = frame_top - PAGE, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
  require(map(frame_page, PAGE, PROT_READ | PROT_WRITE, flags, 0, 0) == frame_page, "cannot map the frame");
  load_ldt();
  catch_signals();
  confine();
  while (receive(&state, sizeof state)) run_case();
  flush();
  call(__NR_exit, 0, 0, 0, 0, 0);
}
