"""From weights to an estimate and its error; and the estimators that need no sweep."""
