"""Runs a command that io_uring is denied to, as under a container's default seccomp profile."""

import errno
import os
import sys

import seccomp


def main() -> None:
    rules = seccomp.SyscallFilter(seccomp.ALLOW)
    for call in ("io_uring_setup", "io_uring_enter", "io_uring_register"):
        rules.add_rule(seccomp.ERRNO(errno.EPERM), call)
    rules.load()
    os.execvp(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    main()
