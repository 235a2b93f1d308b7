"""Run by test_devices: trace as on one GPU, whose branches differ from one CPU's, and lower."""

import re

import jax

import plqjax as plq
from plqjax.runtime.devices import on_one_cpu


def fit(penalty, solver=None):
    return lambda A: plq.fit(A[:, 1:], A[:, 0], penalty, solver=solver).coef


def rpca(rank, solver=None):
    return lambda Y: plq.rpca(Y, rank, solver=solver).low_rank


CASES = {
    "default, tall and batched": (jax.vmap(fit(plq.QuantileHuber())), (2, 400_000, 5)),
    "interior point": (fit(plq.QuantileHuber(), plq.InteriorPoint()), (60, 5)),
    "conjugate gradients": (fit(plq.Quantile(0.3), plq.InteriorPoint(linear_solver="cg")), (60, 5)),
    "PALM": (fit(plq.StudentT(), plq.PALM()), (60, 5)),
    "PAM": (fit(plq.Huber(), plq.PAM()), (60, 5)),
    "variable projection": (fit(plq.Huber(), plq.VariableProjection()), (60, 5)),
    "priors": (lambda y: plq.smooth(y, order=2, roughness=plq.L1()).stderr, (60,)),
    "rpca": (rpca(2), (30, 20)),
    "rpca by PALM": (rpca(2, plq.PALM()), (30, 20)),
    "nuclear norm": (rpca(None), (30, 20)),
}

if __name__ == "__main__":
    jax.default_backend = lambda: "gpu"
    assert not on_one_cpu()
    for name, (function, shape) in CASES.items():
        export = jax.export.export(jax.jit(function), platforms=["cuda"])
        text = export(jax.ShapeDtypeStruct(shape, "float32")).mlir_module()
        assert "stablehlo.while" in text, name
        assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv)", text), (
            name
        )
        # On one CPU a batch becomes a loop, in which no Gram matrix has the batch's axis.
        assert "batched" not in name or "tensor<2x4x4xf32>" in text
