"""Fit the weights of canopy/network.py. Needs PyTorch, which stemwalk itself does not.

    python tests/bench/fit_crown_network.py DEEPFOREST DEEPTREEATTENTION -o crown_network.npz

The data are NEON's airborne images and LiDAR, with the crown boxes that Weinstein and others drew for
NeonTreeEvaluation, from two repositories under the MIT licence:
- weecology/DeepForest: `data/` at 1a79197c, and `src/deepforest/data/` at 1bad4419;
- weecology/DeepTreeAttention: `data/raw/crown_polygons/` at ad34e152.
Every plot that the benchmark scores is left out.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import cv2
import laspy
import numpy as np
import pyogrio
import shapely
import torch
from defusedxml import ElementTree
from scipy.interpolate import LinearNDInterpolator
from torch import nn
from torch.nn import functional

from stemwalk_station.canopy.network import LAYERS, PIXEL_M, REACH_CELLS, STEP, network_input, run_layers
from stemwalk_station.canopy.surface import fill_holes, highest_in_cells, pit_free
from stemwalk_station.formats.gis.rasters import open_raster
from stemwalk_station.geometry.grid import Grid

SCORED = {f"TEAK_0{n}" for n in (43, 45, 46, 49, 50, 52, 53, 54, 57, 58, 60, 61)} | {"SJER_052", "OSBS_029"}
SHARES = {"TEAK": 0.5, "YELL": 0.13, "OSBS": 0.14, "SJER": 0.12, "HARV": 0.07, "SOAP": 0.04}
SOURCE_PIXEL_M, CROP_PX, BATCH = 0.1, 96, 12


@dataclass
class Plot:
    site: str
    rgb: np.ndarray  # (rows, columns, 3) in 0 to 1
    height_m: np.ndarray | None
    boxes_px: np.ndarray


def load_plots(deepforest, attention):
    plots = []
    for path in sorted((deepforest / "data").rglob("????_???.tif")):
        drawn = sorted((attention / "data/raw/crown_polygons").glob(f"{path.stem}_20??.shp"))
        if path.stem in SCORED or not drawn:
            continue
        image = open_raster(path)
        grid = image.grid()
        edges = shapely.bounds(shapely.from_wkb(pyogrio.raw.read(drawn[0])[2]))[:, [0, 3, 2, 1]]
        boxes_px = (edges - [grid.west_m, grid.north_m] * 2) / grid.cell_m * [1, -1, 1, -1]
        cloud = deepforest / "data/TEAK/Lidar" / f"{path.stem}.laz"
        rgb = np.nan_to_num(image.read(), nan=255).transpose(1, 2, 0) / 255
        plots.append(Plot(path.stem[:4], rgb, canopy_of(cloud, grid) if cloud.exists() else None, boxes_px))
    for site, name in (("YELL", "2019_YELL_2_541000_4977000_image_crop"), ("SOAP", "SOAP_061")):
        path = deepforest / "src/deepforest/data" / f"{name}.png"
        boxes = ElementTree.parse(path.with_suffix(".xml")).iter("bndbox")
        boxes_px = np.array(
            [[float(b.find(k).text) for k in ("xmin", "ymin", "xmax", "ymax")] for b in boxes]
        )
        plots.append(Plot(site, cv2.imread(str(path))[..., ::-1] / np.float32(255), None, boxes_px))
    for plot in plots:
        plot.rgb = cv2.GaussianBlur(np.ascontiguousarray(plot.rgb), (0, 0), 0.5)
    return plots


def canopy_of(path, image_grid):
    cloud = laspy.read(path)
    classes = np.asarray(cloud.classification)
    xyz_m = cloud.xyz - [image_grid.west_m, image_grid.north_m, 0]
    ground_m = LinearNDInterpolator(xyz_m[classes == 2, :2], xyz_m[classes == 2, 2])(xyz_m[:, :2])
    grid = Grid(0, 0, 0.5, (80, 80))
    kept = (classes != 7) & np.isfinite(ground_m) & grid.holds(*grid.cells_of(xyz_m))
    canopy_m = pit_free(fill_holes(highest_in_cells(grid, xyz_m[kept], (xyz_m[:, 2] - ground_m)[kept]), 3))
    return cv2.resize(np.nan_to_num(canopy_m), image_grid.shape[::-1])


def sample(plot, random):
    """A crop that is turned, scaled and recoloured at random, with what the network should answer."""
    angle = random.integers(4) * np.pi / 2 + (random.uniform(0, np.pi / 2) if random.random() < 0.5 else 0)
    stretch = np.exp(random.normal(0, 0.22) + random.normal(0, 0.05, 2)) * [random.choice([-1, 1]), 1]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    linear = turn * stretch * SOURCE_PIXEL_M / PIXEL_M
    size = np.array(plot.rgb.shape[1::-1])
    shift = CROP_PX / 2 - linear @ random.uniform(50, size - 50)

    def warped(values, slip=0):
        matrix = np.column_stack([linear, shift + slip + linear @ [0.5, 0.5] - 0.5])
        return cv2.warpAffine(values, matrix, (CROP_PX, CROP_PX), borderValue=(np.nan,) * 3)

    rgb = warped(plot.rgb)
    inside = np.isfinite(rgb[::STEP, ::STEP, 0])
    grey = rgb.mean(-1, keepdims=True)
    rgb = (grey + (rgb - grey) * np.exp(random.normal(0, 0.25))) * np.exp(random.normal(0, 0.04, 3))
    veil = random.uniform(-0.25, 0.1)
    rgb = (veil + (1 - veil) * rgb).clip(0) ** np.exp(random.normal(0, 0.15)) * np.exp(random.normal(0, 0.15))
    if random.random() < 0.15:
        rgb = cv2.GaussianBlur(rgb, (0, 0), random.uniform(0.4, 1.0))
    height_m = None
    if plot.height_m is not None and random.random() < 0.7:
        height_m = warped(plot.height_m, random.normal(0, 1.5, 2)) * np.exp(random.normal(-0.1, 0.25))
    image = network_input(rgb.clip(0, 1).transpose(2, 0, 1), height_m)

    # A box is taken for the ellipse within it, whose own box is known at any angle.
    middles = ((plot.boxes_px[:, :2] + plot.boxes_px[:, 2:]) / 2 @ linear.T + shift) / STEP
    halves = np.sqrt(((plot.boxes_px[:, 2:] - plot.boxes_px[:, :2]) / 2) ** 2 @ linear.T**2) / STEP
    cells = CROP_PX // STEP
    y, x = np.indices((cells, cells), np.float32) + 0.5
    heat, weight, reach = np.zeros_like(x), np.zeros_like(x), np.ones((4, cells, cells), np.float32)
    near = np.flatnonzero((np.abs(middles - cells / 2) < cells / 2 + halves / 2).all(1))
    for i in near[np.argsort(-halves[near].prod(1))]:
        (cx, cy), (a, b) = middles[i], halves[i]
        bell = np.exp(-0.5 * (((x - cx) / max(0.3 * a, 0.8)) ** 2 + ((y - cy) / max(0.3 * b, 0.8)) ** 2))
        own = (bell > 0.15) & (bell > heat) & (abs(x - cx) < a) & (abs(y - cy) < b)
        heat = np.maximum(heat, bell)
        weight[own] = bell[own] / (2 * np.pi * max(0.3 * a, 0.8) * max(0.3 * b, 0.8))
        reach[:, own] = x[own] - cx + a, y[own] - cy + b, cx + a - x[own], cy + b - y[own]
    return image.transpose(2, 0, 1), heat, weight, reach, inside


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolutions, self.norms = nn.ModuleDict(), nn.ModuleDict()
        for name, (inputs, outputs, size, stride, dilation) in LAYERS.items():
            margin = dilation * ((size - 1) // 2)
            self.convolutions[name] = nn.Conv2d(
                inputs, outputs, size, stride, margin, dilation, bias=name == "head"
            )
            if name != "head":
                self.norms[name] = nn.BatchNorm2d(outputs, momentum=0.02)
        self.convolutions["head"].bias.data[:] = torch.tensor([-2.5, 0, 0, 0, 0])

    def layer(self, name, values):
        values = self.convolutions[name](values)
        return values if name == "head" else functional.relu(self.norms[name](values))

    def forward(self, image):
        return run_layers(image, self.layer, lambda values: functional.interpolate(values, scale_factor=2))

    @torch.no_grad()
    def weights(self):
        arrays = {}
        for name, convolution in self.convolutions.items():
            kernel, bias = convolution.weight, convolution.bias
            if name in self.norms:
                norm = self.norms[name]
                gain = norm.weight / torch.sqrt(norm.running_var + norm.eps)
                kernel, bias = kernel * gain[:, None, None, None], norm.bias - gain * norm.running_mean
            arrays[name] = kernel.permute(2, 3, 1, 0).detach().numpy().astype(np.float16)
            arrays[f"{name}_bias"] = bias.detach().numpy()
        return arrays


def loss_of(answer, heat, weight, reach, inside):
    # Small crowns have few cells, so cells near their middles weigh more.
    cross = functional.binary_cross_entropy_with_logits(answer[:, 0], heat, reduction="none")
    finding = (cross * (1 + 12 * weight) * inside).mean()
    guess = REACH_CELLS * torch.exp(answer[:, 1:].clamp(max=3))

    def area(sides):
        return (sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])

    shared = area(torch.minimum(guess, reach))
    return 8 * finding + ((1 - shared / (area(guess) + area(reach) - shared)) * weight).sum() / (
        weight.sum() + 1
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("deepforest", type=Path)
    parser.add_argument("attention", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=3000)
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    random = np.random.default_rng(0)
    plots = load_plots(options.deepforest, options.attention)
    sites = [plot.site for plot in plots]
    print(
        {site: (sites.count(site), sum(len(p.boxes_px) for p in plots if p.site == site)) for site in SHARES}
    )
    chance = np.array([SHARES[site] / sites.count(site) for site in sites])
    network = Network().to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=options.steps, pct_start=0.1)
    losses = []
    for step in range(1, options.steps + 1):
        batch = [sample(plots[i], random) for i in random.choice(len(plots), BATCH, p=chance / chance.sum())]
        image, *wanted = (torch.from_numpy(np.stack(part)) for part in zip(*batch, strict=True))
        loss = loss_of(network(image.contiguous(memory_format=torch.channels_last)), *wanted)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % 250 == 0 or step == options.steps:
            print(
                f"step {step}: loss {np.mean(losses[-250:]):.3f}, {time.process_time():.0f} CPU-s", flush=True
            )
            np.savez_compressed(options.out, **network.weights())


if __name__ == "__main__":
    main()
