"""Tree heights, from tips, tops and taper."""
