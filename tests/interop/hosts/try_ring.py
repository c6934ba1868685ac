"""Asks the kernel for a ring of some 24 KiB, and prints `granted` or the name of the error."""

import ctypes
import errno

IO_URING_SETUP: int = 425
ENTRIES: int = 256
PARAMETERS_LEN: int = 120


def main() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    ring: int = libc.syscall(IO_URING_SETUP, ENTRIES, ctypes.create_string_buffer(PARAMETERS_LEN))
    print("granted" if ring >= 0 else errno.errorcode[ctypes.get_errno()])


if __name__ == "__main__":
    main()
