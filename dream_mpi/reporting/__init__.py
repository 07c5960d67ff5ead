"""Figures, and the HTML reports of runs, comparisons and campaigns."""
