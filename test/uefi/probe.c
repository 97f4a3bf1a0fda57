// A UEFI application for what only a real processor can show. Its load options name the check to run.
// It becomes one flat section, so it has no globals that need relocating.
typedef unsigned long word;
typedef word (__attribute__((ms_abi)) *service)(word, ...);
#define EFI __attribute__((ms_abi))

// Places among the words of the system table, and of the table of boot services.
enum { OUTPUT = 8, BOOT_SERVICES = 12 };
enum { RAISE_TPL = 3, RESTORE_TPL = 4, ALLOCATE_POOL = 8, FREE_POOL = 9, CREATE_EVENT = 10, SET_TIMER = 11, HANDLE_PROTOCOL = 19, LOAD_IMAGE = 25, START_IMAGE = 26, EXIT = 27, STALL = 31 };
// And of the loaded image protocol.
enum { OPTIONS = 7 };

static void print(word *system, const void *text) {
  ((service *)system[OUTPUT])[1](system[OUTPUT], text);
}

static EFI void tick(word event, volatile word *count) {
  ++*count;
  __asm__ volatile("pcmpeqb %%xmm0, %%xmm0" ::: "xmm0");
}

static word interrupts_on(void) {
  return __builtin_ia32_readeflags_u64() & 0x200;
}

__attribute__((section(".text.entry"))) EFI word entry(word image, word *system) {
  service *boot = (service *)system[BOOT_SERVICES];
  word loaded_image[] = {0x11d295625b1b31a1, 0x3b7269c9a0003f8e}, *loaded, event, child, kept;
  boot[HANDLE_PROTOCOL](image, loaded_image, &loaded);
  if (!loaded[OPTIONS]) {
    // The child leaves from the depths, with the registers that its parent counts on spoilt.
    __asm__ volatile("xor %%ebx, %%ebx; xor %%r12d, %%r12d; xor %%r13d, %%r13d; xor %%esi, %%esi; xor %%edi, %%edi" ::: "rbx", "r12", "r13", "rsi", "rdi");
    boot[EXIT](image, 77, 0, 0);
  }
  if (*(char *)loaded[OPTIONS] == 'f') return *(volatile word *)0x123456789000;

  volatile word count = 0;
  boot[CREATE_EVENT](0x80000200, 8, tick, &count, &event);
  boot[SET_TIMER](event, 1, 100000);
  __asm__ volatile("movq %2, %%xmm0; 1: hlt; cmpq $3, %1; jb 1b; movq %%xmm0, %0" : "=r"(kept) : "m"(count), "r"(1234L) : "xmm0");
  if (kept == 1234) print(system, u"a timer interrupts a halt\r\n");

  word tpl = boot[RAISE_TPL](31), before = count;
  boot[STALL](30000);
  word held = !interrupts_on() && count == before;
  boot[RESTORE_TPL](tpl);
  if (held && interrupts_on() && count > before) print(system, u"a high priority holds it back\r\n");
  boot[SET_TIMER](event, 0, 0);

  word start = __builtin_ia32_rdtsc();
  if (boot[STALL](1000) == 0 && __builtin_ia32_rdtsc() - start >= 1000000) print(system, u"a stall lasts\r\n");

  // More blocks than the list of spares holds, of sizes on both sides of a boundary, twice over.
  word blocks[1100], sound = 1;
  for (int round = 0; round < 2; round++) {
    for (int i = 0; i < 1100; i++) {
      sound &= boot[ALLOCATE_POOL](2, 64L + (i % 16 == 1), &blocks[i]) == 0 && blocks[i] % (64 << (i % 16 == 1)) == 0;
      *(word *)blocks[i] = i;
    }
    sound &= boot[FREE_POOL](blocks[1] + 64) != 0;
    for (int i = 0; i < 1100; i++) sound &= *(word *)blocks[i] == i && boot[FREE_POOL](blocks[i]) == 0 && (i > 9 || boot[FREE_POOL](blocks[i]) != 0);
  }
  if (sound) print(system, u"the pool gives each block to one owner\r\n");

  word whole_path[] = {0x4fec3e33bc62157e, 0xdf50d7363b2d2099}, path;
  boot[HANDLE_PROTOCOL](image, whole_path, &path);
  if (boot[LOAD_IMAGE](0, image, path, 0, 0, &child) == 0 && boot[START_IMAGE](child, 0, 0) == 77) print(system, u"Exit returns to the parent\r\n");
  return 0;
}
