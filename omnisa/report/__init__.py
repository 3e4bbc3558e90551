"""The report: sentences, figures and the page."""
