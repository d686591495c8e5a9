"""The columns that are copied from a command's input to its output, with no value changed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.encoding.schema import ID_NAME
from distcptd.data.inputs.roles import matching
from distcptd.data.sources.source import Source
from distcptd.data.values import columns


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    """Return a type that holds the values of all ``types`` exactly: text, if no other does."""
    types = types - {pa.null()} or {pa.null()}
    if len(types) == 1:
        return types.pop()
    families = (pa.types.is_signed_integer, pa.types.is_unsigned_integer, pa.types.is_decimal)
    if not any(all(map(is_one, types)) for is_one in families):
        return pa.string()
    schemas = [pa.schema({"column": kind}) for kind in types]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return pa.string()


@dataclass(frozen=True)
class KeptColumns:
    """The type that each kept column has in the output, by name."""

    types: Mapping[str, pa.DataType]

    @classmethod
    def chosen(
        cls, keep: Sequence[str] | None, source: Source, responses: Collection[str]
    ) -> "KeptColumns":
        """Return the columns that ``keep`` names, or by default those named like an ID."""
        if keep is None:
            names = [n for n in source.kinds if ID_NAME.fullmatch(n) and n not in responses]
        else:
            names = matching(keep, source, "--keep")
        source.require(names)
        return cls({n: _common_type({span.type_of(n) for span in source.spans}) for n in names})

    @property
    def names(self) -> list[str]:
        return list(self.types)

    def of(self, batch: Batch, rows: np.ndarray) -> list[pa.Array]:
        """Return the given rows of each column."""
        copied = []
        for name, kind in self.types.items():
            column = batch.verbatim[name]
            if kind == pa.string():
                column = columns.as_text(column)
            elif column.type != kind:
                column = column.cast(kind)
            copied.append(columns.without_views(column).take(rows))
        return copied
