"""Fitting the weights by which arcs compete for a place in the forest."""

from collections.abc import Iterable

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from lightning_tracker.networks.selector import Selector
from lightning_tracker.tracing.solve.spanning import arc_features
from lightning_tracker.training.selector.examples import Example
from lightning_tracker.training.selector.targets import Truth

RIDGE = 1e-4  # keeps a weight near 0 if no arc has its feature


def fit_arc_weights(selector: Selector, examples: Iterable[Example]) -> None:
    """Set `selector.arc_weights` by logistic regression on the wired `examples`, each of which counts the same.

    An arc counts as far as the linker takes it to be joined.
    """
    tables = []
    for example in examples:
        if example.is_wired and len(example.label) and len(example.scored.graph.links):
            is_right, is_known = Truth(example).judge_arcs()
            weight = example.scored.probabilities.joined / (is_known.sum() + 100)
            tables.append(np.column_stack([arc_features(*example.scored), is_right, weight])[is_known])
    if not tables:
        return
    table = torch.from_numpy(np.vstack(tables))
    features, answers, weights = table[:, :-2], table[:, -2], table[:, -1] / table[:, -1].sum()
    coefficients = torch.zeros(features.shape[1] + 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([coefficients], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        logits = features @ coefficients[:-1] + coefficients[-1]
        total = binary_cross_entropy_with_logits(logits, answers, weights, reduction="sum")
        total = total + RIDGE * coefficients.square().sum()
        total.backward()
        return total

    with torch.enable_grad():
        optimizer.step(loss)
    selector.arc_weights.load_state_dict({"weight": coefficients[None, :-1], "bias": coefficients[-1:]})
