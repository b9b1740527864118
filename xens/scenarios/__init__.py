"""From calibrated distributions back to coherent members."""
