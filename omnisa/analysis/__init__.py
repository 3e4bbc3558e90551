"""From runs to indices with intervals, verdicts and tables. It runs no model."""
