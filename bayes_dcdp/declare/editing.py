"""Editing a model that is declared by its fields, whether a user's or a built-in one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple, Self

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.frozen import Portable, by_name
from bayes_dcdp.errors import unknown


class _Origin(NamedTuple):
    built_in: "Editable"
    edits: Mapping[str, Any]  # To its fields, as `with_options` takes them.


class Editable(Portable, Model):
    """A built-in model subclasses the class that users call, and has options beside its fields.

    Once a field is edited it is a model of the user's, and is stored as one. It remembers how it was
    made, so that its options can still be read and changed.
    """

    _origin: _Origin | None = None

    @classmethod
    @abstractmethod
    def _users_class(cls) -> type["Editable"]: ...

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.name

    def options(self) -> dict[str, Any]:
        return {} if type(self) is self._users_class() else super().options()

    def with_options(self, **changes: Any) -> Self:
        """A copy with some options or fields changed. Those that are dictionaries are merged."""
        options, parts = self.options() or self._remembered_options(), self._fields()
        for name in changes:
            if name not in options and name not in parts:
                raise unknown(f"option of {self.name}", name, options | parts)
        own = {name: changes.pop(name) for name in options if name in changes}
        model = self
        if own and self._origin:
            model = self._origin.built_in.with_options(**own)._edited(self._origin.edits)
        elif own:
            model = super().with_options(**self._merged(own))
        return model._edited(changes) if changes else model

    def _fields(self) -> dict[str, Any]:
        declared = fields(self._users_class())  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in declared if field.init}

    def _remembered_options(self) -> dict[str, Any]:
        """Those of the built-in model that it was, but for any that are now its fields."""
        options, parts = self._origin.built_in.options() if self._origin else {}, self._fields()
        return {name: value for name, value in options.items() if name not in parts}

    def _merged(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The new values of whatever these changes touch."""
        parts, merged = self._fields(), dict(changes)
        for name, change in changes.items():
            if isinstance(parts.get(name), dict):
                merged[name] = parts[name] | by_name(name, change)
        return merged

    def _edited(self, changes: Mapping[str, Any]) -> Any:
        edited = self._users_class()(**self._fields() | self._merged(changes))
        if origin := self._origin or (self.options() and _Origin(self, {})):
            edits = dict(origin.edits)
            for name, change in changes.items():
                value = getattr(edited, name)  # A copy, which the caller cannot change later.
                if isinstance(value, dict):
                    value = edits.get(name, {}) | {key: value[key] for key in dict(change)}
                edits[name] = value
            vars(edited).update(_origin=origin._replace(edits=edits))
            vars(edited).update(edited._remembered_options())
        return edited
