"""One reader for each file format. Readers yield rows as stored, and convert no types."""
