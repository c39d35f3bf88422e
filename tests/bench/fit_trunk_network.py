"""Fit stems/photos/trunk_network.onnx to painted woods. Needs PyTorch and onnx.

python tests/bench/fit_trunk_network.py WORK_FOLDER    # about half an hour on one core
"""

import argparse
import hashlib
from pathlib import Path

import numpy as np
import torch
from painted_woods import COLUMNS, ROWS, Painter
from torch import nn
from torch.nn import functional

from stemwalk_station.stems.photos.network import network_input

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
BATCH, CROP = 6, (40, 256)


def layer(before, after, stride=1, wide=1):
    convolution = nn.Conv2d(before, after, 3, stride, (1, wide), (1, wide), bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True))


class Network(nn.Module):
    """A U-Net that is halved along the trunks sooner than across them."""

    def __init__(self):
        super().__init__()
        self.fine = layer(4, 16)
        self.tall = layer(16, 16, (2, 1))
        self.half_ = nn.Sequential(layer(16, 32, (1, 2)), layer(32, 32))
        self.quarter = nn.Sequential(layer(32, 32, 2), layer(32, 32))
        self.eighth = nn.Sequential(
            layer(32, 48, 2), layer(48, 48, wide=2), layer(48, 48, wide=4), nn.Conv2d(48, 32, 1)
        )
        self.up_quarter = layer(32, 32)
        self.up_half = nn.Sequential(layer(32, 32), nn.Conv2d(32, 16, 1))
        self.up_tall = layer(16, 16)
        self.head = nn.Conv2d(16, 3, 3, padding=1)
        self.head.bias.data[:] = torch.tensor([-1.0, -3, -3])

    def forward(self, image):
        def doubled(x, rows=2.0, columns=2.0):
            return functional.interpolate(x, scale_factor=(rows, columns))

        fine = self.fine(image)
        tall = self.tall(fine)
        half = self.half_(tall)
        quarter = self.quarter(half)
        quarter = self.up_quarter(quarter + doubled(self.eighth(quarter)))
        tall = self.up_tall(tall + doubled(self.up_half(half + doubled(quarter)), 1.0))
        return self.head(fine + doubled(tall, 2.0, 1.0))


def batch_of(woods, rng):
    inputs, marks = [], []
    for wood in woods[rng.integers(len(woods), size=BATCH)]:
        if rng.random() < 0.5:
            wood = wood[:, ::-1, [0, 1, 2, 3, 5, 4]]
        image = network_input(wood[..., :3])
        image[:3] *= np.exp(rng.normal(0, [0.2, 0.3, 0.3]))[:, None, None]
        image[:3] += rng.normal(0, 0.2, (3, 1, 1)) * image[3]
        top, left = rng.integers([ROWS - CROP[0] + 1, COLUMNS - CROP[1] + 1])
        crop = np.s_[:, top : top + CROP[0], left : left + CROP[1]]
        inputs.append(image[crop])
        marks.append(np.moveaxis(wood[..., 3:], -1, 0)[crop] / np.float32(255))
    return (torch.tensor(np.array(one)).to(memory_format=torch.channels_last) for one in (inputs, marks))


def export(network, path):
    whole = nn.Sequential(network, nn.Sigmoid()).eval()
    sides = {"panorama": {2: "rows", 3: "columns"}}
    torch.onnx.export(
        whole,
        torch.zeros(1, 4, *CROP),
        path,
        input_names=["panorama"],
        dynamic_axes=sides,
        opset_version=13,
        dynamo=False,
    )
    network.train()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--woods", type=int, default=2000)
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--start", type=Path, help="the trunk_network.pt of an earlier fit, to go on from")
    parser.add_argument("--rate", type=float, default=6e-3)
    options = parser.parse_args()
    options.work.mkdir(exist_ok=True)
    if not (kept := options.work / f"woods{options.woods}.npy").exists():
        painter = Painter(DATA, seed=options.woods)
        np.save(kept, np.array([painter.wood() for _ in range(options.woods)]))
    woods, rng, model = np.load(kept), np.random.default_rng(0), options.work / "trunk_network.onnx"
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network = Network().to(memory_format=torch.channels_last)
    if options.start:
        network.load_state_dict(torch.load(options.start))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, options.rate, total_steps=options.steps, pct_start=0.05
    )
    weights, losses = torch.tensor([1.0, 4, 4])[:, None, None], []  # edges are few
    for step in range(1, options.steps + 1):
        image, marks = batch_of(woods, rng)
        loss = functional.binary_cross_entropy_with_logits(network(image), marks, weights * image[:, 3:])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        rates.step()
        losses.append(loss.item())
        if step % 500 == 0 or step == options.steps:
            print(step, round(np.mean(losses[-500:]), 4), flush=True)
            export(network, model)
            torch.save(network.state_dict(), options.work / "trunk_network.pt")
    print(model, hashlib.sha256(model.read_bytes()).hexdigest())


if __name__ == "__main__":
    main()
