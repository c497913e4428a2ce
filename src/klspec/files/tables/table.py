"""Data rows under columns with roles: what the stages of reading hand on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from klspec.errors import InputError
from klspec.files.cells.sheet import Row, Sheet, words
from klspec.files.tables.roles import Column, Role, Use, names_of


@dataclass(frozen=True)
class Table:
    """A sheet's data rows and its columns. `notes` says what was skipped or assumed so far.

    `headings` are, by index, what to print over a column that holds the cells of several.
    """

    sheet: Sheet
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()
    headings: Mapping[int, str] = field(default_factory=dict)

    def having(self, *kinds: Role | Use) -> list[Column]:
        return [column for column in self.columns if column.role in kinds or column.role.use in kinds]

    @property
    def signals(self) -> list[Column]:
        """The columns that may be fitted. A dose says more than a ratio that was computed from it."""
        return self.having(Use.SIGNAL) or self.having(Role.DOSE) or self.having(Use.RESERVE)

    def named(self, name: str) -> Column:
        """Return the column that the user means by `name`, in any case and punctuation."""
        exact = [column for column in self.columns if column.name == name]
        found = exact or [column for column in self.columns if column.name and words(column.name) == words(name)]
        if len(found) != 1:
            amount = "several columns are" if found else "no column is"
            raise InputError(f"{amount} called {name!r}; the columns are {names_of(self.columns)}")
        return found[0]

    def with_column(self, column: Column) -> Table:
        """Return a table in which `column` replaces the one of its index."""
        return replace(self, columns=tuple(column if each.index == column.index else each for each in self.columns))

    def without(self, columns: Sequence[Column]) -> Table:
        return replace(self, columns=tuple(each for each in self.columns if each not in columns))

    def with_role(self, column: Column, role: Role) -> Table:
        return self.with_column(replace(column, role=role))

    def with_note(self, note: str) -> Table:
        return replace(self, notes=(*self.notes, note))


@dataclass(frozen=True)
class SignalColumns:
    """The column to be fitted, and those that go with it, such as its open beam."""

    signal: Column
    companions: Mapping[Role, Column]

    @property
    def columns(self) -> list[Column]:
        return [self.signal, *self.companions.values()]
