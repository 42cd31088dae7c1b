"""What a job shows and leaves behind."""
