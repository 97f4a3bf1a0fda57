// How the agent reaches the host: by a Hyper-V socket, or else by a serial port.

enum { AF_VSOCK = 40, SOCK_STREAM = 1, SOL_SOCKET = 1, SO_SNDBUF = 7, SO_RCVBUF = 8 };
enum { CID_HYPERVISOR = 0, CID_HOST = 2, CID_ANY = -1, AGENT_PORT = 0x74616276 };
// The host accepts an agent only from one of the ports that only root can bind.
enum { FIRST_PORT = 768, PORT_COUNT = 256 };
// Linux doubles this for the size of each ring, and some versions add a page. The two rings then fit in 256 KiB.
enum { RING_REQUEST = 62 * 1024 };
enum { FIRST_DELAY_MS = 20, LONGEST_DELAY_MS = 20000 };
enum { SERIAL_WINDOW = 32 * 1024, SOCKET_WINDOW = 1024 * 1024 };
enum { B115200 = 0x1002, CS8 = 0x30, CREAD = 0x80, CLOCAL = 0x800, VMIN = 6 };

struct sockaddr_vm {
  u16 family, reserved;
  u32 port, cid, zero;
};

static int line = -1;
// How many bytes the host may send before it hears that the agent has taken them.
static u32 line_window;

static bool exists(const char *path) {
  return sys(access, path, 0) == 0;
}

// Without this driver, a call to the host could go to Linux's loopback transport, where any user could answer it.
static bool has_driver(void) {
  return exists("/sys/bus/vmbus/drivers/hv_sock");
}

static void load_driver(void) {
  static char *argv[] = {"modprobe", "-q", "hv_sock", 0};
  static char *environment[] = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin:/run/current-system/sw/bin", 0};
  if (!exists("/sys/bus/vmbus") && !exists("/sys/bus/acpi/devices/VMBUS:00")) return;
  long pid = sys(fork);
  if (pid == 0) {
    execute(argv, environment);
    sys(exit, 1);
  }
  if (pid > 0) sys(wait4, pid, 0, 0, 0);
}

static struct sockaddr_vm *address_of(u32 cid, u32 port) {
  static struct sockaddr_vm address = {AF_VSOCK};
  address.cid = cid;
  address.port = port;
  return &address;
}

static bool call_host(bool with_large_rings) {
  static const int ring_request = RING_REQUEST;
  static u32 calls;
  // Each call comes from another port, because the last one's channel may not be gone yet.
  u32 port = FIRST_PORT + (sys(getpid) + calls++) % PORT_COUNT;
  line = sys(socket, AF_VSOCK, SOCK_STREAM | O_CLOEXEC, 0);
  if (sys(bind, line, address_of(CID_ANY, port), sizeof(struct sockaddr_vm)) == 0) {
    if (with_large_rings) {
      // The driver resets the sizes when it takes the socket over, at the first connect. This one gets no further than that.
      sys(connect, line, address_of(CID_HYPERVISOR, AGENT_PORT), sizeof(struct sockaddr_vm));
      sys(setsockopt, line, SOL_SOCKET, SO_SNDBUF, &ring_request, sizeof ring_request);
      sys(setsockopt, line, SOL_SOCKET, SO_RCVBUF, &ring_request, sizeof ring_request);
    }
    if (sys(connect, line, address_of(CID_HOST, AGENT_PORT), sizeof(struct sockaddr_vm)) == 0) return true;
  }
  close_file(&line);
  return false;
}

static bool open_serial_port(const char *path) {
  static struct termios raw;
  raw.cflag = B115200 | CS8 | CREAD | CLOCAL;
  raw.cc[VMIN] = 1;
  line = sys(open, path, O_RDWR | O_NOCTTY | O_CLOEXEC);
  if (sys(ioctl, line, TCSETS, &raw) == 0 && sys(ioctl, line, TCFLSH, TCIFLUSH) == 0) return true;
  close_file(&line);
  return false;
}

// Replaces the line, and keeps trying until it has one. Exiting would only have init start the agent over and over.
static void open_line(const char *serial_port) {
  close_file(&line);
  for (u32 delay = FIRST_DELAY_MS;; delay = min(2 * delay, LONGEST_DELAY_MS)) {
    if (!has_driver()) load_driver();
    if (has_driver()) {
      line_window = SOCKET_WINDOW;
      // A guest whose memory is fragmented may have no room for large rings.
      if (call_host(true) || call_host(false)) return;
    } else {
      line_window = SERIAL_WINDOW;
      if (serial_port && open_serial_port(serial_port)) return;
      if (delay == FIRST_DELAY_MS) print_error("tabvisor-agent: waiting for the driver hv_sock (CONFIG_HYPERV_VSOCKETS)\n");
    }
    sys(poll, 0, 0, delay);
  }
}
