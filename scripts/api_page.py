"""A Griffe extension that mends two things in the API page."""

import re
from itertools import groupby
from pathlib import Path
from typing import Any

import griffe

_PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_OWN_PARAMETER = re.compile(r"^fit : .*\n(?:    .*\n)*", re.MULTILINE)


class ApiPage(griffe.Extension):
    """Adjust the package's description once all its modules are loaded."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Make both changes."""
        show_as_methods(pkg["results.fit.Fit"])
        for name in re.findall(r"(?m)^::: bayesjm\.(\S+)", _PAGE.read_text("utf-8")):
            join_shared_entries(pkg[name])


def show_as_methods(fit: griffe.Class) -> None:
    """Show each function that is assigned in the class as the method it becomes."""
    for name, member in list(fit.members.items()):
        if not member.is_attribute:
            continue
        # A bare name would resolve to the assignment itself, so it is looked up in the module.
        head, *rest = str(member.value).split(".")
        function = fit.parent[head]
        for part in rest:
            function = function.members[part]
        method = griffe.Function(
            name,
            lineno=member.lineno,
            parameters=griffe.Parameters(griffe.Parameter("self"), *list(function.parameters)[1:]),
            returns=function.returns,
        )
        method.docstring = griffe.Docstring(
            _OWN_PARAMETER.sub("", function.docstring.value),
            parent=method,
            parser=function.docstring.parser,
            parser_options=function.docstring.parser_options,
        )
        fit.set_member(name, method)


def join_shared_entries(owner: griffe.Object) -> None:
    """Rejoin parameters that share an entry; Griffe gives each the first one's type and default."""
    if owner.docstring:
        for section in owner.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                runs = (list(run) for _, run in groupby(section.value, lambda each: each.description))
                section.value = [_joined(run) for run in runs]
    for member in owner.all_members.values():
        if member.is_public and not member.is_module:
            join_shared_entries(member)


def _joined(run: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    """Give one entry, with no default, since the signature shows that."""
    return griffe.DocstringParameter(
        ", ".join(each.name for each in run),
        description=run[0].description,
        annotation=run[0].annotation if len(run) == 1 else None,
    )
