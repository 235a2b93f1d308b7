"""The public interface as data. Run with a release first on the path, this prints its record."""

import dataclasses
import enum
import inspect
import json

import plqjax as plq
from plqjax import plot, sklearn, video


def parameters(function):
    found = inspect.signature(function).parameters.values()
    default = lambda p: "" if p.default is p.empty else f"={p.default!r}"
    stars = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    marked = lambda p: stars.get(p.kind, "") + p.name + default(p)
    return [marked(p) for p in found if p.name != "self"]


def members(kind):
    """Each public attribute that plqjax gives a class, with its parameters if it is a method."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("plqjax")]
    special = ("__call__", "__add__", "__mul__", "__rmul__")
    names = {name for base in own for name in vars(base) if name[0] != "_" or name in special}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(names):
        # scikit-learn generates the set_*_request methods.
        if (name[0] != "_" or name in special) and not name.endswith("_request"):
            value = getattr(kind, name, None)
            yield name, parameters(value) if inspect.isfunction(value) else None


def results_of_regress():
    data = {"x": [0, 1, 2, 3, 4, 5], "y": [0, 2, 1, 4, 3, 6]}
    model = plq.regress("y ~ x", data, plq.Quadratic())
    return {
        "regress()": type(model),
        "regress(quantiles)": type(plq.regress("y ~ x", data, quantiles=[0.5])),
        "regress().test()": type(model.test("x = 0")),
    }


def describe():
    """Each public name, with its parameters, its value in an enum, or None."""
    record = {}
    results = {
        "rpca()": inspect.signature(plq.rpca).return_annotation,
        "grid_search()": inspect.signature(plq.grid_search).return_annotation,
    } | results_of_regress()
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (plq, plot, sklearn, video)
        for name in sorted(module.__all__)
    }
    for name, value in (named | results).items():
        if isinstance(value, enum.EnumType):
            record |= {f"{name}.{member.name}": int(member) for member in value}
        elif not inspect.isclass(value):
            record[name] = parameters(value)
        else:
            built_by_users = not issubclass(value, Warning | plq.Solution | plq.Summary)
            record[name] = parameters(value.__init__) if built_by_users and name in named else None
            record |= {f"{name}.{member}": found for member, found in members(value)}
    return record


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps({k: v})[1:-1]}" for k, v in describe().items()) + "\n}")
