"""What users can ask for: a study, single runs, or an analysis of given runs."""
