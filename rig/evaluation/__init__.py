"""One module for each kind of evaluation: data in, results out."""
