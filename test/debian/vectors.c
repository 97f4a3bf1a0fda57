// Loops that gcc turns into AVX2, FMA and BMI, while signals whose handler uses the same registers interrupt them.
#include <immintrin.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/time.h>

#define SIZE 4099

static double a[SIZE], b[SIZE];
static float single[SIZE];
static int32_t places[SIZE];
static uint8_t bytes[SIZE];
static volatile int signals;

static void spoil_registers(int number) {
  __asm__ volatile("vzeroall" ::: "memory");
  signals += number == SIGALRM;
}

static uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ __builtin_bswap64(value)) * 0x9e3779b97f4a7c15;
  return _pdep_u64(hash >> 7, value | 0x5555) ^ _pext_u64(hash, value) ^ hash << _lzcnt_u64(value | 1) ^ _blsr_u64(hash);
}

int main(void) {
  signal(SIGALRM, spoil_registers);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
  uint64_t hash = 1;
  for (int i = 0; i < SIZE; i++) b[i] = 1.0 / (i + 3), places[i] = i * 769 % SIZE;
  for (int round = 0; round < 20000; round++) {
    for (int i = 0; i < SIZE; i++) a[i] = a[i] * 0.999 + b[places[i]];
    for (int i = 0; i < SIZE; i++) if (places[i] & round) single[i] = single[i] * 0.5f + (float)a[i];
    for (int i = 0; i < SIZE; i++) bytes[i] += (int)(single[i] * 97) >> (places[i] & 7);
    __m256 gathered = _mm256_i32gather_ps(single, _mm256_loadu_si256((__m256i *)(places + round % (SIZE - 8))), 4);
    hash = mix(hash, _mm256_castps_si256(gathered)[round & 3]);
    hash = mix(hash, _cvtss_sh(single[round % SIZE], 0) * (uint64_t)bytes[round % SIZE]);
  }
  for (int i = 0; i < SIZE; i++) hash = mix(hash, (uint64_t)(a[i] * 0x1p50) + bytes[i]);
  printf("%016lx %a %s\n", hash, a[7], signals > 3 ? "interrupted" : "never interrupted");
}
