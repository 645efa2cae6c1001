"""The names of the system's accounts."""

import os
import sys


def account_name(uid: int | None = None) -> str:
    """By default this process's own. The environment, which anyone can set, is not asked."""
    if sys.platform == "win32":
        return os.getlogin()
    import pwd

    uid = os.getuid() if uid is None else uid
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"
