"""The process that owns an embedded mongod, and stops it once no command is using it.

Every user holds a shared lock on one file. The kernel drops that lock however the user ends, `kill -9` included, and
the keeper then wins the exclusive lock that it has been waiting for. This file runs as a script, on the standard
library alone:

    keeper.py USERS_LOCK KEEPER_LOCK_DESCRIPTOR MONGOD ARGUMENT...
"""

import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import threading

_PR_SET_PDEATHSIG = 1


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _stop_when_unused(users_lock: str, mongod: "subprocess.Popen[bytes]") -> None:
    # The lock is kept until exit, so a newcomer waits for this mongod to be gone before it starts its own.
    fcntl.flock(os.open(users_lock, os.O_RDWR), fcntl.LOCK_EX)
    mongod.terminate()


def main(users_lock: str, keeper_lock: str, *command: str) -> None:
    mongod = subprocess.Popen(command, preexec_fn=_end_with_parent)
    signal.signal(signal.SIGTERM, lambda *_: mongod.terminate())
    threading.Thread(target=_stop_when_unused, args=(users_lock, mongod), daemon=True).start()
    mongod.wait()
    os.close(int(keeper_lock))


if __name__ == "__main__":
    main(*sys.argv[1:])
