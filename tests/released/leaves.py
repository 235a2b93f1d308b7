"""Comparing a stored result with the arrays that were recorded beside it."""

import jax
import numpy as np


def assert_holds(values, name, tree):
    leaves = {name + jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(tree)}
    assert list(leaves) == [key for key in values if key.startswith(name + ".")]
    for key, leaf in leaves.items():
        np.testing.assert_array_equal(np.asarray(leaf), values[key], strict=True)
