# Runs a program on a terminal of 100 columns and 30 rows, as a person would, and prints what the terminal showed.
# Usage: terminal.py STEPS PROGRAM ARG...
# STEPS is a JSON list of pairs: the text to wait for, and then either the keys to type or a new [columns, rows].
import fcntl, json, os, pty, struct, subprocess, sys, termios

master, terminal = pty.openpty()
shown = b""


def resize(columns, rows):
    fcntl.ioctl(master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))


resize(100, 30)
modes = termios.tcgetattr(master)
child = subprocess.Popen(sys.argv[2:], preexec_fn=lambda: os.login_tty(terminal), close_fds=False)
os.close(terminal)
try:
    for text, action in json.loads(sys.argv[1]):
        while text.encode() not in shown:
            shown += os.read(master, 4096)
        os.write(master, action.encode()) if isinstance(action, str) else resize(*action)
    while True:
        shown += os.read(master, 4096)
except OSError:
    code = child.wait()
print(json.dumps({"code": code, "shown": shown.decode(), "modesRestored": termios.tcgetattr(master) == modes}))
