"""From points and photos to stems, their diameters and their heights."""
