// Checks memory until it is killed. It keeps some blocks, and frees and allocates others, so that pages move through the balloon and the
// free lists. It prints only what is wrong, and counts its turns in the file that it is given.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { BLOCKS = 8, KEPT = 2, WORDS = (8 << 20) / 8 };

static uint64_t word_at(uint64_t seed, uint64_t index) {
  return (seed * WORDS + index + 1) * 0x9e3779b97f4a7c15;
}

int main(int argc, char **argv) {
  uint64_t *blocks[BLOCKS] = {0}, seeds[BLOCKS];
  for (uint64_t turn = 0;; turn++) {
    int at = turn % BLOCKS;
    uint64_t *block = blocks[at], wrong = 0;
    if (block) {
      for (uint64_t index = 0; index < WORDS; index++) wrong += block[index] != word_at(seeds[at], index);
      if (at >= KEPT && rand() % 2) {
        munmap(block, WORDS * 8);
        blocks[at] = 0;
      }
    } else if (at < KEPT || rand() % 2) {
      block = blocks[at] = mmap(0, WORDS * 8, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
      seeds[at] = turn;
      for (uint64_t index = 0; index < WORDS; index++) {
        wrong += block[index] != 0;
        block[index] = word_at(turn, index);
      }
    }
    if (wrong) printf("turn %lu: %lu words of block %d are wrong\n", turn, wrong, at);
    fflush(stdout);
    if (at == 0) {
      FILE *count = fopen(argv[1], "a");
      fputc('.', count);
      fclose(count);
    }
  }
}
