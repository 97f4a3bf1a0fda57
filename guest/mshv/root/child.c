// A whole monitor for a tiny child partition, with nothing but /dev/mshv.
//
//   make child && ./child    runs one child, and says what it does
//   ./child 1000             makes, runs and destroys that many, and prints only what goes wrong
#include <fcntl.h>
#include <linux/mshv.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

// The child's addresses and ports.
#define PAGE 0x1000
#define RAM_PAGES 512
#define USED_PAGES 16
#define GDT 0
#define IDT 0x800
#define CODE 0x1000
#define STACK 0x3000
#define ROM 0x400000
#define DEVICE 0xd0000000
#define DOORBELL 0xd0001000
#define CONSOLE 0xe9
#define POWER 0xf4
#define VECTOR 0x40

#define TEXT(macro) #macro
#define VALUE(macro) TEXT(macro)

extern const char child_start[], child_handler[], child_end[];
__asm__(".pushsection .rodata; .code32\n"
        "child_start:\n"
        "  mov $greeting - child_start + " VALUE(CODE) ", %esi\n"
        "1:lodsb; out %al, $" VALUE(CONSOLE) "; cmp $10, %al; jne 1b\n"
        "  mov " VALUE(DEVICE) ", %eax; mov %eax, 0x5000\n"
        "  mov " VALUE(ROM) ", %eax; mov %eax, 0x9000\n"
        "  mov %eax, " VALUE(ROM) "\n"
        "  movl $0x1ff, 0xfee000f0\n" // Turns the APIC on.
        "  movl $1, " VALUE(DOORBELL) "\n"
        "2:sti; hlt; jmp 2b\n"
        "child_handler: out %al, $" VALUE(POWER) "\n"
        "greeting: .ascii \"Hello from the child\\n\"\n"
        "child_end: .code64; .popsection");

// Linux has no header for programs with the hypervisor's own structures.
enum { SET_PROPERTY = 0x45, SET_REGISTERS = 0x51, TRACKS_ACCESSES = 0x50005 };
enum { RAX = 0x20000, RSP = 0x20004, RIP = 0x20010, CR0 = 0x40000, ES = 0x60000, CS, SS, DS, IDTR = 0x70000, GDTR };
enum { UNMAPPED = 0x80000000, FORBIDDEN = 0x80000001, PORT = 0x80010000 };

struct intercept {
  uint32_t type, unused[3], vp;
  uint8_t length : 4, priority : 4, access;
  uint16_t state;
  uint64_t cs[2], rip, rflags;
  union {
    struct { uint64_t port : 16, unused : 48, rax; } io;
    struct { uint64_t unused, linear, address; } memory;
  };
};

static int quiet;
#define SAY(...) (quiet ? 0 : printf(__VA_ARGS__))
#define CALL(file, request, argument) check(ioctl(file, request, argument), #request)

static int check(int result, const char *call) {
  if (result >= 0) return result;
  perror(call);
  exit(1);
}

static void expect(int holds, const char *what) {
  if (!holds) exit(fprintf(stderr, "expected %s\n", what) > 0);
}

// The driver puts the partition's ID in the first word of the input.
static void hypercall(int partition, uint16_t code, uint16_t reps, uint64_t *input, uint16_t size) {
  CALL(partition, MSHV_ROOT_HVCALL, (&(struct mshv_root_hvcall){.code = code, .reps = reps, .in_sz = size, .in_ptr = (uintptr_t)input}));
}

static void set_register(int partition, uint32_t name, uint64_t low, uint64_t high) {
  uint64_t input[] = {0, 0, name, 0, low, high};
  hypercall(partition, SET_REGISTERS, 1, input, sizeof input);
}

static void *add_memory(int partition, uint64_t address, size_t pages, uint8_t flags) {
  void *memory = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  check(memory == MAP_FAILED ? -1 : 0, "mmap");
  // If Linux has a huge page for it, the driver maps that as one page of 2 MiB.
  madvise(memory, pages * PAGE, MADV_HUGEPAGE);
  CALL(partition, MSHV_SET_GUEST_MEMORY, (&(struct mshv_user_mem_region){pages * PAGE, address / PAGE, (uintptr_t)memory, flags}));
  return memory;
}

// The child starts in flat 32-bit protected mode.
static void load(int partition, char *ram) {
  memcpy(ram + CODE, child_start, child_end - child_start);
  ((uint64_t *)(ram + GDT))[1] = 0x00cf9b000000ffff;
  ((uint64_t *)(ram + IDT))[VECTOR] = 0x00008e0000080000 + CODE + (child_handler - child_start);
  set_register(partition, GDTR, 15ull << 48, GDT);
  set_register(partition, IDTR, 0x7ffull << 48, IDT);
  for (int name = ES; name <= DS; name++) set_register(partition, name, 0, name == CS ? 0xc09b0008ffffffff : 0xc0930010ffffffff);
  set_register(partition, CR0, 0x11, 0);
  set_register(partition, RSP, STACK, 0);
  set_register(partition, RIP, CODE, 0);
}

// One eventfd is both the doorbell and the interrupt, so the child interrupts itself by way of the parent's kernel.
static int wire_doorbell(int partition) {
  int event = check(eventfd(0, 0), "eventfd");
  struct { uint32_t count, unused; struct mshv_user_irq_entry entry; } routes = {1, 0, {.address_lo = 0xfee00000, .data = VECTOR}};
  CALL(partition, MSHV_SET_MSI_ROUTING, &routes);
  CALL(partition, MSHV_IRQFD, &(struct mshv_user_irqfd){.fd = event});
  CALL(partition, MSHV_IOEVENTFD, (&(struct mshv_user_ioeventfd){.addr = DOORBELL, .len = 4, .fd = event}));
  return event;
}

static void run(int partition, int vp) {
  for (;;) {
    union { struct mshv_run_vp bytes; struct intercept exit; } message;
    struct intercept *exit = &message.exit;
    CALL(vp, MSHV_RUN_VP, &message);
    if (exit->type == PORT && exit->io.port == POWER) break;
    if (exit->type == PORT) {
      SAY("%c", (char)exit->io.rax);
    } else if (exit->type == UNMAPPED && exit->memory.address == DEVICE) {
      SAY("It reads a device at %#lx, and gets 42\n", exit->memory.address);
      set_register(partition, RAX, 42, 0);
    } else {
      expect(exit->type == FORBIDDEN && exit->memory.address == ROM, "a write to the ROM");
      SAY("It tries to write the ROM at %#lx\n", exit->memory.address);
    }
    set_register(partition, RIP, exit->rip + exit->length, 0);
  }
  SAY("It rings a doorbell, and takes the interrupt\n");
}

static uint64_t take_dirty_pages(int partition) {
  uint64_t bitmap = 0;
  struct mshv_gpap_access_bitmap query = {MSHV_GPAP_ACCESS_TYPE_DIRTY, MSHV_GPAP_ACCESS_OP_CLEAR, {0}, USED_PAGES, 0, (uintptr_t)&bitmap};
  CALL(partition, MSHV_GET_GPAP_ACCESS_BITMAP, &query);
  return bitmap;
}

static void live_once(int mshv) {
  int partition = CALL(mshv, MSHV_CREATE_PARTITION, &(struct mshv_create_partition){.pt_flags = 1 << MSHV_PT_BIT_LAPIC});
  CALL(partition, MSHV_INITIALIZE_PARTITION, 0);
  uint64_t tracking[] = {0, TRACKS_ACCESSES, 1};
  hypercall(partition, SET_PROPERTY, 0, tracking, sizeof tracking);
  uint32_t *ram = add_memory(partition, 0, RAM_PAGES, 1 << MSHV_SET_MEM_BIT_WRITABLE | 1 << MSHV_SET_MEM_BIT_EXECUTABLE);
  uint32_t *rom = add_memory(partition, ROM, 1, 0);
  *rom = 7;
  int vp = CALL(partition, MSHV_CREATE_VP, &(struct mshv_create_vp){0});
  load(partition, (char *)ram);
  int event = wire_doorbell(partition);

  run(partition, vp);
  expect(ram[0x5000 / 4] == 42 && ram[0x9000 / 4] == 7, "the child to store what it read");
  uint64_t dirty = take_dirty_pages(partition);
  SAY("Dirty pages:");
  for (int page = 0; page < USED_PAGES; page++) SAY(dirty >> page & 1 ? " %d" : "", page);
  SAY("\n");
  expect(dirty == (1 << 2 | 1 << 5 | 1 << 9), "the stack and two pages to be dirty");
  expect(take_dirty_pages(partition) == 0, "the pages to be clean once they were read");

  close(vp);
  close(partition);
  close(event);
  munmap(ram, RAM_PAGES * PAGE);
  munmap(rom, PAGE);
}

int main(int argc, char **argv) {
  int mshv = check(open("/dev/mshv", O_RDWR), "/dev/mshv");
  quiet = argc > 1;
  for (int rounds = quiet ? atoi(argv[1]) : 1; rounds > 0; rounds--) live_once(mshv);
}
