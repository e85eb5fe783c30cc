"""What turns points into weights."""
