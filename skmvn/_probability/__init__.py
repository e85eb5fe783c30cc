"""The public probability functions, which validate their input and pass it to an engine."""
