// Makes new machine code for ever, as a guest's own JIT compiler would, and runs each function until it is hot.
// It prints a line for each round, and exits with 1 if a function computes the wrong sum. It needs no C library.
#include <stdint.h>

enum { ARENA = 64 << 20, FUNCTIONS = 200, STEPS = 24, CALLS = 1000, MMAP = 9, WRITE = 1, EXIT = 60 };

static long call_kernel(long number, long a, long b, long c, long d) {
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = -1, r9 __asm__("r9") = 0;
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
  return number;
}

static uint64_t seed = 1;
static uint32_t table[32];

static uint32_t next_random(void) {
  seed = seed * 6364136223846793005u + 1442695040888963407u;
  return seed >> 32;
}

static uint8_t *emit(uint8_t *at, uint64_t bytes, int count) {
  for (; count--; bytes >>= 8) *at++ = bytes;
  return at;
}

/** Writes a function that takes the table, and gives what it should return. */
static uint8_t *generate(uint8_t *at, uint32_t *sum) {
  *sum = 0;
  at = emit(at, 0xc031, 2);  // xor eax, eax
  for (int step = 0; step < STEPS; step++) {
    uint32_t constant = next_random(), index = next_random() % 32;
    at = emit(at, 0x35 | (uint64_t)constant << 8, 5);  // xor eax, constant
    at = emit(at, 0x4703 | index * 4 << 16, 3);        // add eax, [rdi + index * 4]
    at = emit(at, 0xd0f70279, 4);                      // jns over; not eax
    *sum = (*sum ^ constant) + table[index];
    if (*sum >> 31) *sum = ~*sum;
  }
  return emit(at, 0xc3, 1);
}

__attribute__((force_align_arg_pointer)) void _start(void) {
  uint8_t *arena = (uint8_t *)call_kernel(MMAP, 0, ARENA, 7, 0x22), *at = arena;
  for (int index = 0; index < 32; index++) table[index] = next_random();
  for (;;) {
    uint32_t (*functions[FUNCTIONS])(uint32_t *), sums[FUNCTIONS];
    if (at > arena + ARENA - FUNCTIONS * 16 * STEPS) at = arena;
    for (int index = 0; index < FUNCTIONS; index++) {
      functions[index] = (void *)at;
      at = generate(at, &sums[index]);
    }
    for (int call = 0; call < CALLS * FUNCTIONS; call++) {
      if (functions[call % FUNCTIONS](table) != sums[call % FUNCTIONS]) call_kernel(EXIT, 1, 0, 0, 0);
    }
    call_kernel(WRITE, 1, (long)"round\n", 6, 0);
  }
}
