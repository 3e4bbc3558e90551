"""One file for each method: its design and its estimator. None knows of ODEs."""
