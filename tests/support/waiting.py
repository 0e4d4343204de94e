import time


def wait_until(condition, what="the condition", seconds=60):
    """Poll until `condition()` is true, and return its value. The deadline is generous, for loaded machines."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value
