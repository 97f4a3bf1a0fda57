// Built for both word sizes: long division, x87 or SSE, a thread, a signal and a fork.
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile sig_atomic_t caught;
static __thread volatile unsigned long long product = 1;

static void on_signal(int number) { caught = number; }

static void *factorial(void *result) {
  for (int factor = 2; factor <= 20; factor++) product *= factor;
  *(unsigned long long *)result = product;
  return NULL;
}

int main(int argc, char **argv) {
  unsigned long long result;
  pthread_t thread;
  int status;
  pthread_create(&thread, NULL, factorial, &result);
  pthread_join(thread, NULL);
  signal(SIGUSR1, on_signal);
  raise(SIGUSR1);
  if (fork() == 0) _exit(7);
  wait(&status);
  printf("%zu %llu %.12f %.18Lf %d %d\n", 8 * sizeof(void *), result / 1000003 * product, exp(argc), sqrtl(argc + 1), caught, WEXITSTATUS(status));
}
