"""A field given its data: margins, the joint law, and draws."""
