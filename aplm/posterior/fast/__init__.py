"""`method="fast"`: tuned proposals, pair moves and averaged conditional probabilities."""
