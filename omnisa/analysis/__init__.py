"""From a study's runs to indices with intervals, verdicts and tables. No model is run here."""
