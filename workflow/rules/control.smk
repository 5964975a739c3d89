# One driver for each folder, and the ways to stop it. `delens run` holds the lock itself, and
# lensing_core/campaign/jobs describes these files.

import errno
import fcntl
import os
import signal
import sys
import threading
import time
from pathlib import Path

IN_JOB = "--target-jobs" in sys.argv
IS_SUPERVISED = os.environ.pop("DELENS_SUPERVISES", None) is not None


def take_the_lock(folder):
    """Return the open file, which holds the lock for as long as this process lives."""
    Path(folder, "state").mkdir(parents=True, exist_ok=True)
    file = Path(folder, "state/lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno == errno.EWOULDBLOCK:
            print(f"error: Another delens is at work in {folder}.", file=sys.stderr, flush=True)
            os._exit(2)
    return file


def begin():
    """From here on the folder is that of the planned config. A dry run never gets this far."""
    Path("state/cancelled").unlink(missing_ok=True)
    if Path("state/proposed.json").exists():
        Path("state/proposed.json").replace("state/config.json")


def end_with_the_driver():
    """If `delens run` is killed, our input closes. Local jobs then save their checkpoints."""
    while os.read(0, 1):
        pass
    os.killpg(0, signal.SIGTERM)
    os._exit(1)


def stop_when_asked():
    """Snakemake's own answer to SIGTERM is to wait for its jobs. The mark makes them stop."""
    mark = Path("state/cancelled").absolute()

    def interrupt(number, frame):
        for one in (signal.SIGINT, signal.SIGTERM):
            signal.signal(one, lambda *_: None)
        mark.touch()
        raise KeyboardInterrupt

    def watch():
        while not mark.exists():
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    threading.Thread(target=watch, daemon=True).start()


if IS_SUPERVISED:
    threading.Thread(target=end_with_the_driver, daemon=True).start()
