"""report.html: one page that opens offline, for a run or for a sweep."""
