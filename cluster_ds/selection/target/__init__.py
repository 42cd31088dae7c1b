"""What selecting for a target needs: its rows and parts, and how like them the pool's rows are."""
