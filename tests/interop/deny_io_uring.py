"""Runs a command whose io_uring calls fail. With EPERM, that is a container's default seccomp profile.

usage: deny_io_uring.py ERRNO-NAME COMMAND...
"""

import errno
import os
import sys

import seccomp


def main() -> None:
    rules = seccomp.SyscallFilter(seccomp.ALLOW)
    for call in ("io_uring_setup", "io_uring_enter", "io_uring_register"):
        rules.add_rule(seccomp.ERRNO(getattr(errno, sys.argv[1])), call)
    rules.load()
    os.execvp(sys.argv[2], sys.argv[2:])


if __name__ == "__main__":
    main()
