"""From plain tables to figures. Nothing here knows of models."""
