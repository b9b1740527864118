"""Figures and the HTML report, drawn from results that are computed elsewhere."""
