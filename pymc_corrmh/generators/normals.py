"""Standard normals in bulk: a ziggurat (Marsaglia and Tsang, 2000) on side-by-side SFC64 streams.

Each stream is bit for bit `numpy.random.SFC64`. Running many in step lets the compiler use vector
instructions. The 0.4 % of points that need more thought, the whole unbounded tail among them, are
settled exactly with a NumPy generator.
"""

import math

import numpy as np

from pymc_corrmh.numerics.jit import kernel

LANES = 32
LAYERS = 1024
# The one start of the tail at which all layers, the top one included, have equal area.
TAIL_START = 4.038849846109504


def _layer_edges() -> np.ndarray:
    """Layer i is edges[i] wide, and wholly under the bell as far as edges[i + 1]."""
    height = math.exp(-0.5 * TAIL_START**2)
    area = TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(TAIL_START / math.sqrt(2))
    edges = [area / height, TAIL_START]
    while len(edges) < LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2.0 * math.log(height)))
    return np.array([*edges, 0.0])


EDGES = _layer_edges()
HEIGHTS = np.exp(-0.5 * EDGES**2)


@kernel
def seed_lanes(rng: np.random.Generator) -> np.ndarray:
    """The states of the streams: four words each, one word of all streams after another."""
    lanes = np.ones(4 * LANES, dtype=np.uint64)
    for i in range(3 * LANES):
        lanes[i] = rng.random() * 2.0**53
    fill_bits(lanes, np.empty(12 * LANES, dtype=np.uint64))  # SFC64's usual warm-up
    return lanes


@kernel
def fill_bits(lanes: np.ndarray, bits: np.ndarray) -> None:
    """Fill `bits`, whose size is a multiple of LANES, from each stream in turn."""
    for turn in range(bits.size // LANES):
        for i in range(LANES):
            a, b, c = lanes[i], lanes[LANES + i], lanes[2 * LANES + i]
            counter = lanes[3 * LANES + i]
            word = a + b + counter
            lanes[i] = b ^ (b >> np.uint64(11))
            lanes[LANES + i] = c + (c << np.uint64(3))
            lanes[2 * LANES + i] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
            lanes[3 * LANES + i] = counter + np.uint64(1)
            bits[turn * LANES + i] = word


@kernel
def fill_normals(rng: np.random.Generator, lanes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, whose size is a multiple of LANES, with standard normals."""
    fill_bits(lanes, out.view(np.uint64))
    words = out.view(np.int64)
    for i in range(out.size):
        # The low 10 bits pick the layer; the high 53 give the sign and the position.
        layer = words[i] & (LAYERS - 1)
        point = ((words[i] >> 11) + 0.5) * 2.0**-52 * EDGES[layer]
        if abs(point) >= EDGES[layer + 1]:
            point = _settle_overhang(rng, layer, point)
        out[i] = point


@kernel
def _settle_overhang(rng: np.random.Generator, layer: int, point: float) -> float:
    if layer == 0:
        while True:
            excess = rng.standard_exponential() / TAIL_START
            if excess * excess < 2.0 * rng.standard_exponential():
                return math.copysign(TAIL_START + excess, point)
    height = HEIGHTS[layer] + rng.random() * (HEIGHTS[layer + 1] - HEIGHTS[layer])
    if height < math.exp(-0.5 * point * point):
        return point
    return rng.standard_normal()  # a rejection starts afresh, so any exact normal will do
