"""From formula text and a table to named terms and clean numeric columns."""
