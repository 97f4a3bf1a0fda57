// For gdb to step through and watch.
int watched;

static int triple(int value) {
  return 3 * value;
}

int main(void) {
  int local = triple(2);
  for (int round = 0; round < 2000000; round++) local += round & 1;
  watched = local;
  return 0;
}
