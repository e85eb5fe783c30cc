"""The separation-of-variables sweep, with its points, proposals and stopping rule."""
