"""What is asked of a demo's summary."""

import numpy as np


def assert_agrees_with_sampling(summary):
    """Within three standard errors. Below, they are taken on a logarithmic scale, or a tenth of P could pass."""
    spread = summary["error"] / summary["sampled"]
    assert spread < 0.3
    assert np.exp(-3 * spread) < summary["probability"] / summary["sampled"] < 1 + 3 * spread
