"""Methods that describe or rearrange an ensemble."""

from collections.abc import Mapping
from typing import Any

from xens.accessor.base import AccessorBase


class LayoutMethods(AccessorBase):
    def roles(
        self, *, time: str | None = None, lead: str | None = None, member: str | None = None, source: str | None = None
    ) -> Any:
        """The same data, with these dimensions or coordinates marked as issue time, lead, member and source."""
        from xens.core.roles import assign_roles

        names = {"time": time, "lead": lead, "member": member, "source": source}
        data: Any = self._data
        return assign_roles(data, {role: name for role, name in names.items() if name is not None})

    def split_source(self, by: str | Mapping[str, Any], source: str | None = None) -> Any:
        """The same data with new sources, as a `source` coordinate along the members.

        `by` is "member" (each its own source), "parity" (`NAME-odd` and `NAME-even`) or a mapping from new names to
        member labels. `source` limits the split to one source. Other members keep theirs.
        """
        from xens.core.sources import split_source

        data: Any = self._data
        return split_source(data, by, source)
