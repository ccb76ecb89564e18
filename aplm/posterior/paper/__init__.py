"""`method="paper"`: Samplers 1 to 3 as published."""
