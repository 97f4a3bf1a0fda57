// Gives a shell script in the guest a vsock connection as its standard input and output.
//
//   vsock listen PORT SCRIPT    runs the script for each connection, from a process that stays in the background
//   vsock connect PORT SCRIPT   calls the host, and runs the script
//   vsock shutdown              ends the direction of standard output
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

static int check(int result, const char *call) {
  if (result >= 0) return result;
  perror(call);
  exit(1);
}

static void run(int connection, char *script) {
  dup2(connection, 0);
  dup2(connection, 1);
  check(execl("/bin/sh", "sh", "-c", script, NULL), "exec");
}

int main(int argc, char **argv) {
  if (argc < 4) return check(shutdown(1, SHUT_WR), "shutdown");
  struct sockaddr_vm address = {.svm_family = AF_VSOCK, .svm_port = strtoul(argv[2], NULL, 0), .svm_cid = VMADDR_CID_HOST};
  int own = check(socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
  if (strcmp(argv[1], "connect") == 0) {
    check(connect(own, (struct sockaddr *)&address, sizeof address), "connect");
    run(own, argv[3]);
  }
  address.svm_cid = VMADDR_CID_ANY;
  check(bind(own, (struct sockaddr *)&address, sizeof address), "bind");
  check(listen(own, 64), "listen");
  if (fork()) return 0;
  for (;;) {
    int connection = check(accept(own, NULL, NULL), "accept");
    if (!fork()) run(connection, argv[3]);
    close(connection);
  }
}
