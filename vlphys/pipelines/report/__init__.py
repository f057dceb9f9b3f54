"""The HTML report of a study: its design, its statistics, its figures and its page."""
