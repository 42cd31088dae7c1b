"""From source rows to tokenised examples."""
