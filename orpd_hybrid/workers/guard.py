"""A script that ends another program, and deletes its scratch folders, when the process that started both has died.

That process holds this script's standard input open, so its death is seen as the end of the input, even after
`kill -9`. The script imports only the standard library, so that it starts at once.
"""

import glob
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress


def kill_with_children(pid: int) -> None:
    """Kill a process that leads a process group, and everything that it has started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def delete_folders(prefix: str) -> None:
    for folder in glob.glob(glob.escape(prefix) + "*"):
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    kill_with_children(int(sys.argv[1]))
    delete_folders(sys.argv[2])
