# Every row.
method: full
