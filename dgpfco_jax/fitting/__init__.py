"""`fit`, which joins the statistical steps: on one host or several, and with checkpoints."""
