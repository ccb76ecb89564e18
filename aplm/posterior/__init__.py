"""From cross-products to draws and diagnostics. Arrays only."""
