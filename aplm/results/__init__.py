"""From draws to labelled estimates, effects, predictions, summaries and files."""
