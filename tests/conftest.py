"""Make the tests independent of how pytest was started."""

import signal

# nohup, and a script's `&`, ignore these, and the processes that the tests signal would inherit
# that. A handler that does nothing shields pytest as well, and is not inherited.
for name in ("SIGHUP", "SIGINT"):
    number = getattr(signal, name, None)
    if number is not None and signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
