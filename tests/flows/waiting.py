import time

PATIENCE_S = 240


def wait_until(condition, patience_s=PATIENCE_S, every_s=0.05):
    """The condition's first true value."""
    deadline = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {condition.__qualname__}"
        time.sleep(every_s)
    return value
