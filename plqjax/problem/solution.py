"""What a solve returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import show
from ..core.status import REFUSED, Limit, Status, caution, describe
from ..core.tracing import is_traced
from ..penalties import Huber, Penalty, ops
from .covariates import penalty_at, stretched
from .links import ShapeCoefficients, of_scale
from .record import Record
from .spread import Spread
from .task import ShapeDesigns


class History(eqx.Module):
    """The course of a solve. Entry k is the state after step k + 1; those past the end are NaN.

    Attributes:
        objective: the objective after each step.
        optimality: the optimality residual after each step.
    """

    objective: Float[Array, " max_steps"]
    optimality: Float[Array, " max_steps"]


class Result(eqx.Module):
    """The fields that the results of regression and of robust PCA share."""

    penalty: Penalty
    objective: Float[Array, ""]
    status: Int[Array, ""]
    limit: Int[Array, ""]
    steps: Int[Array, ""]
    optimality: Float[Array, ""]
    history: History | None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the optimality conditions were checked and hold to the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The status and the limit in words; for a batch, an array of strings."""
        if is_traced(self.status):
            raise ValueError("`message` is text, so read it outside jit and vmap; or use `status`.")
        text = np.vectorize(describe, otypes=[object])(
            np.asarray(self.status), np.asarray(self.limit)
        )
        return text[()]

    def _estimates(self) -> dict[str, str]:
        return {}

    def __repr__(self) -> str:
        rows = {
            **self._estimates(),
            "penalty": repr(self.penalty),
            "objective": show(self.objective),
            "status": _names(Status, self.status),
            "limit": _names(Limit, self.limit),
            "steps": show(self.steps),
            "optimality": show(self.optimality),
        }
        body = "".join(f"  {name}={text},\n" for name, text in rows.items())
        return f"{type(self).__name__}(\n{body})"


class Solution(Result):
    r"""The result of a fit: a pytree, so it can be returned from jit and vmap.

    Attributes:
        coef: the coefficients.
        penalty: the loss, with every parameter filled in. A parameter that varies has a value for
            each row.
        objective: $\sum_i w_i (p(r_i) + \log n_c)$ plus any regularizer and the penalties of
            any priors, at the estimates. Here $p$ is the penalty, $n_c$ its normalizer, $r$ the
            residuals and $w$ the weights.
        status: why the solver stopped, as a `Status`.
        limit: the limiting case of its family that the estimated shape reached, as a `Limit`.
        steps: the number of iterations.
        optimality: the largest relative violation of the optimality conditions.
        history: a `History`, if the solver was given `history=True`; otherwise None.
        set_aside: for `fit_robust`, whether each row was left out as an outlier; otherwise None.
        strengths: for `fit_path`, the multiple of the regularizer in each fit; otherwise None.
        varying: for each parameter that varies, the coefficients of its design; otherwise None.
        taus: for `fit_quantiles`, the level of each row of `coef`; otherwise None.
        priors: the penalty of each prior, with every parameter filled in; otherwise None.
    """

    coef: Float[Array, " n"]
    # How the problem was posed, for `summary`. These are bit sets in leaves, not static fields, so
    # that differently posed fits can share a stack or a scan.
    _estimated: Int[Array, ""]  # bit k: the penalty's k-th parameter was left out
    _posed: Int[Array, ""]  # a `Record`
    set_aside: Bool[Array, " m"] | None = None
    strengths: Float[Array, ""] | None = None
    varying: ShapeCoefficients | None = None
    taus: Float[Array, " levels"] | None = None
    _designs: ShapeDesigns | None = None  # those of `varying`, for `summary` and `bootstrap`
    _spread: Spread | None = None  # what varying="auto" chose; `penalty` is then a typical row's
    priors: tuple[Penalty, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles lack the fields that have defaults."""
        blank = {f.name: None for f in dataclasses.fields(self) if f.default is None}
        vars(self).update(blank | state)

    @property
    def _record(self) -> Record:
        return Record.of(self._posed)

    def _noting(self, **found: Any) -> "Solution":
        """The same, with these fields of its record."""
        return dataclasses.replace(self, _posed=self._record._replace(**found).bits())

    @property
    def message(self) -> Any:
        """The status and the limit in words, with any caution; for a batch, an array of strings."""
        text, record = super().message, self._record
        cautions = np.vectorize(caution, otypes=[object])(
            *jax.device_get((self.status, self.limit)), record.one_row
        )
        found = np.vectorize(lambda *x: " ".join(["", *Record(*x).remarks()]), otypes=[object])
        return text + cautions[()] + found(*record)[()] + self._set_aside_text()

    def __getitem__(self, index: Any) -> "Solution":
        """One fit of a batch, a path or a bootstrap; or several, for a slice or a mask."""
        return picked(self, index)

    def penalty_at(self, varying: Any) -> Penalty:
        """The penalty of new rows.

        `varying` has their designs, such as `{"scale": Z_new}`. After `varying="auto"` it is their
        rows of `A`.
        """
        if np.ndim(self.status):
            raise ValueError("This is a batch. Use jax.vmap, or pick one fit with sol[i].")
        spread = self._with_spread()._spread
        if spread is None or (isinstance(varying, Mapping) and not varying):
            return penalty_at(self.penalty, self.varying or {}, varying)
        return stretched(self.penalty, spread, varying)

    def _with_plain_leaves(self) -> "Solution":
        """The same, with its spread beside the pytree. Leaf files of `regress` have none."""
        plain = dataclasses.replace(self, _spread=None)
        vars(plain)["_beside"] = self._spread
        return plain

    def _with_spread(self) -> "Solution":
        """Undoes `_with_plain_leaves`."""
        if (spread := vars(self).get("_beside")) is not None:
            return dataclasses.replace(self, _spread=spread)
        if self._spread is None and not is_traced(self._posed) and self._record.follows_spread:
            raise ValueError(
                "This solution is from `regress`, and has lost how its spread varies, which is not "
                "among its leaves. Use the model's own, or a pickle of it."
            )
        return self

    def _set_aside_text(self) -> Any:
        if self.set_aside is None:
            return ""
        say = lambda k: f" {k} {'row was' if k == 1 else 'rows were'} set aside." if k else ""
        return np.vectorize(say, otypes=[object])(np.sum(np.asarray(self.set_aside), axis=-1))[()]

    def _estimates(self) -> dict[str, str]:
        rows = {"coef": show(self.coef)}
        if self.priors is not None:
            rows["priors"] = repr(self.priors)
        if self.taus is not None:
            rows["taus"] = show(self.taus)
        if self.varying is not None:
            each = (f"{name!r}: {show(coef)}" for name, coef in self.varying.items())
            rows["varying"] = f"{{{', '.join(each)}}}"
        if isinstance(self.set_aside, jax.Array | np.ndarray) and not is_traced(self.set_aside):
            rows["set_aside"] = f"<{show(np.sum(np.asarray(self.set_aside), axis=-1))} rows>"
        return rows


def picked(batch: Any, index: Any) -> Any:
    """`batch[index]`, for a pytree of fits that has a `status` for each."""
    if not np.ndim(batch.status):
        raise TypeError("This is one fit, not a batch, so it cannot be indexed.")
    if not is_traced(index):
        np.empty(np.shape(batch.status), bool)[index]  # JAX would clamp what NumPy refuses
    return jax.tree.map(lambda x: jnp.asarray(x)[index] if is_traced(index) else x[index], batch)


def _names(kind: type[Status] | type[Limit], codes: Array) -> str:
    if is_traced(codes) or not eqx.is_array(codes) or codes.dtype.kind != "i":
        return repr(codes)
    if codes.ndim == 0:
        return kind(int(codes)).name
    found = zip(*np.unique(np.asarray(codes), return_counts=True), strict=True)
    return "{" + ", ".join(f"{kind(code).name}: {count}" for code, count in found) + "}"


def as_posed(solution: Solution) -> Penalty:
    """The penalty of one concrete fit, without the parameters that were left out of it."""
    penalty = ops.converted(solution.penalty)
    left_out = [
        p for k, p in enumerate(ops.parameters(penalty)) if int(solution._estimated) >> k & 1
    ]
    return ops.with_parameters(penalty, left_out, [None] * len(left_out))


def is_skewed(solution: Solution) -> bool:
    """Whether τ was estimated, so that the line is the mode's."""
    return "tau" in ops.missing(as_posed(solution))


def as_fitted(solution: Solution) -> Solution:
    """One concrete fit, with the loss that its coefficients minimise and what its likelihood chose.

    The result of `fit_robust` has one structure whatever happens, so its penalty may be a stand-in.
    """
    penalty, estimated = solution.penalty, solution._estimated
    if (record := solution._record).fell_back:
        huber = Huber(float(record.kappa))
        penalty = ops.replaced(huber, scale=ops.components(penalty)[0].scale)
        estimated = np.int32(estimated_bits(huber))  # type: ignore[assignment]
        varying, designs = (of_scale(x) for x in (solution.varying, solution._designs))
        solution = dataclasses.replace(solution, varying=varying, _designs=designs)
    elif ops.is_bounded(penalty):
        estimated = np.int32(0)  # type: ignore[assignment]
    return dataclasses.replace(solution, penalty=penalty, _estimated=estimated)


def unless_refused(status: Array, estimates: Any) -> Any:
    """The estimates, or NaN in their place if the problem could not be solved as it was posed."""
    refused = is_refused(status)
    return jax.tree.map(lambda x: jnp.where(refused, np.nan, x), estimates)


def is_refused(status: Array) -> Bool[Array, ""]:
    return jnp.isin(status, np.array(REFUSED, "int32"))


def estimated_bits(template: Penalty) -> int:
    bits = np.iinfo("int32").bits - 1
    return sum(1 << k for k, p in enumerate(ops.parameters(template)[:bits]) if p.value is None)
