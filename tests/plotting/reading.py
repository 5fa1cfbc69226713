"""Read back what a figure shows."""

import numpy as np
from matplotlib.colors import to_hex


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def legend_colors(ax):
    handles = ax.get_legend().legend_handles
    colors = [h.get_color() if hasattr(h, "get_color") else h.get_facecolor() for h in handles]
    return dict(zip(legend(ax), map(to_hex, colors), strict=True))


def band_at(collection, x):
    """The bottom and top of a filled area at one of its x values."""
    corners = np.concatenate([path.vertices for path in collection.get_paths()])
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()
