"""Reads a file's raw rows with the real schemas, and without tokenising them."""

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.formats.detect import read_file
from cluster_ds.data.rows.raw_row import ReadContext, require_within_limits
from cluster_ds.data.rows.schemas import SchemaReader
from cluster_ds.data.sources.splits import Split


def raw_rows(path, content=None, notices=None, **columns):
    """Returns the columns of each row of `path`, after writing `content` there if it is given."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    recognises = SchemaReader(ColumnsConfig(**columns), []).recognises
    context = ReadContext(recognises, Split(None).choose, None, [] if notices is None else notices)
    rows = []
    for row in read_file(path, context):
        require_within_limits(row.columns, row.location)
        rows.append(row.columns)
    return rows
