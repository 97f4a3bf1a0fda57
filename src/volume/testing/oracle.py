"""Runs operations on the host's own file system. Node lacks several of the calls.

Each line of input is a JSON list of operations for a fresh directory, and each line of output their results.
"""
import ctypes
import json
import os
import shutil
import stat
import sys
import tempfile

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
files = {}


def describe(s):
    sized = stat.S_ISREG(s.st_mode) or stat.S_ISLNK(s.st_mode)
    links = None if stat.S_ISDIR(s.st_mode) else s.st_nlink
    # Times that a test sets are before 2004, and all others differ from run to run.
    mtime = str(s.st_mtime_ns) if s.st_mtime_ns < 2**30 * 10**9 else None
    return [s.st_mode, links, s.st_uid, s.st_gid, s.st_rdev, s.st_size if sized else None, mtime]


def rename(old, new, flags):
    if libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "")


def open_file(slot, path, flags, mode):
    close(slot)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        return "special"
    files[slot] = os.open(path, flags, mode)


def close(slot):
    if slot in files:
        os.close(files.pop(slot))


def on_file(call):
    return lambda slot, *args: call(files[slot], *args) if slot in files else "not open"


def tree(path="."):
    found = {}
    for name in sorted(os.listdir(path)):
        child = f"{path}/{name}"
        s = os.lstat(child)
        content = None
        if stat.S_ISDIR(s.st_mode):
            content = tree(child)
        elif stat.S_ISREG(s.st_mode):
            with open(child, "rb") as file:
                content = file.read().hex()
        found[name] = [describe(s), content]
    return found


OPERATIONS = {
    "lstat": lambda path: describe(os.lstat(path)),
    "stat": lambda path: describe(os.stat(path)),
    "mkdir": os.mkdir,
    "mknod": os.mknod,
    "symlink": os.symlink,
    "readlink": os.readlink,
    "link": lambda old, new: os.link(old, new, follow_symlinks=False),
    "unlink": os.unlink,
    "rmdir": os.rmdir,
    "rename": rename,
    "truncate": os.truncate,
    "chmod": os.chmod,
    "chown": os.chown,
    "setTimes": lambda path, ns: os.utime(path, ns=(int(ns), int(ns))),
    "setXattr": lambda path, name, value, flags: os.setxattr(path, name, value.encode(), flags, follow_symlinks=False),
    "getXattr": lambda path, name: os.getxattr(path, name, follow_symlinks=False).decode(),
    "listXattrs": lambda path: sorted(n for n in os.listxattr(path, follow_symlinks=False) if n.startswith("user.")),
    "removeXattr": lambda path, name: os.removexattr(path, name, follow_symlinks=False),
    "open": open_file,
    "close": close,
    "read": on_file(lambda file, position, length: os.pread(file, length, position).hex()),
    "write": on_file(lambda file, position, text: os.pwrite(file, text.encode(), position)),
    "ftruncate": on_file(os.ftruncate),
    "fstat": on_file(lambda file: describe(os.fstat(file))),
    "tree": tree,
}


def attempt(name, *args):
    try:
        return OPERATIONS[name](*args)
    except OSError as error:
        return {"errno": error.errno}


os.umask(0)
for line in sys.stdin:
    folder = tempfile.mkdtemp()
    os.chmod(folder, 0o755)
    os.chdir(folder)
    print(json.dumps([attempt(*operation) for operation in json.loads(line)]))
    for slot in list(files):
        close(slot)
    shutil.rmtree(folder)
