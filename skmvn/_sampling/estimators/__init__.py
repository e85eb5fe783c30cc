"""What turns weights into an estimate, and its error."""
