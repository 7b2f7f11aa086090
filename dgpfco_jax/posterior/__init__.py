"""The posterior of each curve (the paper's S), and the result that users hold."""
