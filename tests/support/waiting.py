import time
from contextlib import contextmanager


def wait_until(condition, what="the condition", seconds=60):
    """Poll until `condition()` is true, and return its value. The deadline is generous, for loaded machines."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value


@contextmanager
def prompt_expiry(client):
    """MongoDB looks for expired documents every second, and not every minute."""
    client.admin.command("setParameter", ttlMonitorSleepSecs=1)
    try:
        yield
    finally:
        client.admin.command("setParameter", ttlMonitorSleepSecs=60)
