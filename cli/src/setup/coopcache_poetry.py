"""Has Poetry take its default index's packages through coopcache.

Poetry has no setting for that outside a project, and a project's own source would be
written into its lock file. `coopctl setup poetry --undo` removes this plugin.
"""

from __future__ import annotations

import socket
from typing import Any
from urllib.parse import urlsplit

from poetry.plugins.plugin import Plugin

MIRROR = "@MIRROR@"


def mirror_repository(poetry: Any) -> Any:
    from poetry.core.packages.package import Package
    from poetry.repositories.http_repository import HTTPRepository
    from poetry.repositories.legacy_repository import LegacyRepository

    class Mirror(LegacyRepository):
        """A package that names no source counts as the default index's."""

        def package(self, *args: Any, **kwargs: Any) -> Any:
            return HTTPRepository.package(self, *args, **kwargs)

        def _package(self, name: Any, version: Any, yanked: Any) -> Any:
            return Package(name, version, yanked=yanked)

    # It gets a cache under its own name, and then goes by the default index's.
    mirror = Mirror(
        "coopcache", MIRROR, config=poetry.config, disable_cache=poetry.disable_cache
    )
    mirror._name = "PyPI"
    return mirror


class Coopcache(Plugin):
    def activate(self, poetry: Any, io: Any) -> None:
        # Whatever goes wrong, Poetry works as it did without the cache.
        try:
            pool, address = poetry.pool, urlsplit(MIRROR)
            if not pool.has_repository("PyPI"):
                return
            socket.create_connection((address.hostname, address.port or 80), 2).close()
            mirror = mirror_repository(poetry)
            # Their order is their precedence, so all are put back in turn.
            sources = [(it, pool.get_priority(it.name)) for it in pool.all_repositories]
        except Exception as error:
            io.write_error_line(f"Going round coopcache: {error}")
            return
        for source, priority in sources:
            pool.remove_repository(source.name)
            is_default = source.name.lower() == "pypi"
            pool.add_repository(mirror if is_default else source, priority=priority)
