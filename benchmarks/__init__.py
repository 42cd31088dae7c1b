"""Speed beside a peer. docs/performance.md has the results."""
