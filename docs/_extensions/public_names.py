"""`lo.name` in a page links to the reference, which shows only what is meant for users."""

import inspect
import re

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata


def link_names(app: Sphinx, page: nodes.document) -> None:
    for code in list(page.findall(nodes.literal)):
        if re.fullmatch(r"lo(\.\w+)+", code.astext()):
            target = "largeopt" + code.astext().removeprefix("lo")
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
            code.replace_self(link)
            link += code


def is_internal(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """A method is for users if its docstring has sections. Attributes are listed by their class."""
    is_shown = inspect.isroutine(member) and "---" in (member.__doc__ or "")
    return None if is_shown or kind == "module" else True


def signature(
    app: Sphinx, kind: str, name: str, thing: object, _: object, arguments: str | None, __: object
) -> tuple[str, None] | None:
    """A class that only the solvers make is shown without its arguments."""
    is_made_for_users = inspect.isclass(thing) and "Parameters" not in thing.__doc__
    return ("", None) if arguments and is_made_for_users else None


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-read", link_names)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-signature", signature)
    return {"parallel_read_safe": True}
