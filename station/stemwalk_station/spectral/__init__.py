"""From multispectral captures to reflectance."""
