"""Whether another user could have changed a file or folder."""

import os
import stat
import sys


def is_private(status: os.stat_result) -> bool:
    """Tell whether only this user, or the administrator, may write it.

    Windows keeps access in lists that Python cannot read, so there everything passes.
    """
    if sys.platform == "win32":
        return True
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return False
    return not status.st_mode & stat.S_IWGRP or _is_own_group(status.st_gid)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of one, and make every file writable by it."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    # Containers often put their unprivileged users in root's group.
    alone = number != 0 and set(group.gr_mem) <= {user.pw_name}
    return alone and (number, group.gr_name) == (user.pw_gid, user.pw_name)
