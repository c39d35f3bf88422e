"""A small convolutional network that marks bark, and the left and right edges of trunks, in a panorama.

tests/bench/fit_trunk_network.py fits it with PyTorch; OpenCV runs it.
"""

import cv2
import numpy as np

BLOCK = 8  # the sides of its input are multiples of this


def network_input(colour: np.ndarray) -> np.ndarray:
    """(4, rows, columns) from a panorama's colours: shade, two hues, and where the photo reaches."""
    red, green, blue = np.moveaxis(colour.astype(np.float32), -1, 0)
    inside = (red > 0).astype(np.float32)
    shade = (red + green + blue) / 3
    usual = shade.sum() / max(inside.sum(), 1)
    return np.stack([(shade - usual) / 45, (green - red) / 15, (blue - green) / 30, inside]) * inside


def trunk_marks(onnx: bytes, colour: np.ndarray) -> np.ndarray:
    """(3, rows, columns) from 1 to 255: how surely each cell is bark, a left edge and a right edge."""
    network = cv2.dnn.readNetFromONNX(np.frombuffer(onnx, np.uint8))  # one each, as threads cannot share it
    network.setInput(network_input(colour)[None])
    return np.rint((1 + 254 * network.forward()[0]) * (colour[..., 0] > 0)).astype(np.uint8)
