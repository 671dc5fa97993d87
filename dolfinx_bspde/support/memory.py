"""Refuses, before it starts, work that cannot fit in memory."""

import os
import resource
from collections.abc import Mapping
from pathlib import Path

from .errors import TooLargeError
from .parallel import Comm, collective, ranks_on_node


def require_memory(comm: Comm, needs: Mapping[str, float]) -> None:
    """Raise if this rank's needs, in bytes by the cure that would lower them, exceed its share."""
    share = node_memory() / ranks_on_node(comm)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space > 0:
        share = min(share, address_space)
    with collective(comm):
        if sum(needs.values()) > share:
            raise TooLargeError(
                f"This needs about {sum(needs.values()) / 1e9:.3g} GB of memory on a rank that can"
                f" have {share / 1e9:.3g} GB. {max(needs, key=needs.__getitem__)}."
            )


def node_memory() -> int:
    """The machine's memory, or the limit that a scheduler or container sets through a cgroup."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                file = "/sys/fs/cgroup" / name
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)
