"""Show each public signature as Python reports it.

The source alone does not tell the arguments of an equinox module, nor what a default such as
DEFAULT_PENALTY is.
"""

import inspect
from typing import Any

import griffe


class Signatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for module in (pkg, pkg["plot"], pkg["sklearn"], pkg["video"]):
            for name in module.exports:
                member = module[str(name)]
                documented = member.final_target if member.is_alias else member
                actual = griffe.dynamic_import(f"{module.path}.{name}")
                if documented.is_function:
                    documented.parameters = parameters(actual)
                elif "Args:" in documented.docstring.value:
                    init = griffe.Function("__init__", parameters=parameters(actual.__init__))
                    documented.set_member("__init__", init)


def parameters(function: Any) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(function).parameters.values()
        )
    )
