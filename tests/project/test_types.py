"""Public signatures say what to pass and what comes back."""

import inspect
from typing import Any

from returned_objects import of_the_plain_fit

import nljack

CHOICES = ("kind", "method", "center", "cov_type", "missing", "singular", "interval")


def public_functions():
    yield from (nljack.jackknife, nljack.NonlinearModel.__init__)
    for cls in {base for make in of_the_plain_fit().values() for base in type(make()).__mro__}:
        for name, member in vars(cls).items():
            function = getattr(member, "fget", getattr(member, "__func__", member))
            ours = inspect.isfunction(function) and function.__module__.startswith("nljack")
            if ours and name[0] != "_":
                yield function


def test_public_signatures_have_real_types():
    for function in public_functions():
        signature = inspect.signature(function)
        assert signature.return_annotation not in (Any, signature.empty), function
        for name, argument in signature.parameters.items():
            if argument.kind != argument.VAR_KEYWORD:
                assert argument.annotation is not Any, (function, name)
            if name in CHOICES and argument.annotation is not bool:
                assert "Literal" in str(argument.annotation), (function, name)
