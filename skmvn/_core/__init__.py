"""What every layer shares: the result type, argument checks, threads, seeds and storage."""
