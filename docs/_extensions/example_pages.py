"""A page for each script in examples/, to which the links to that script then lead."""

import ast
import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

PAGE = """\
---
orphan: true
---

# {name}.py

![{summary}](../pictures/{name}.png)

{{download}}`Download the script <../../examples/{name}.py>`, or go back to the
[gallery](../gallery.md).

```{{literalinclude}} ../../examples/{name}.py
```
"""


def write_pages(app: Sphinx) -> None:
    (folder := Path(app.srcdir, "scripts")).mkdir(exist_ok=True)
    for script in Path(app.srcdir).parent.glob("examples/*.py"):
        summary = ast.get_docstring(ast.parse(script.read_text("utf-8"))).splitlines()[0]
        page = PAGE.format(name=script.stem, summary=summary)
        (folder / f"{script.stem}.md").write_text(page, "utf-8")


def redirect_links(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = re.sub(r"\]\((?:\.\./)+examples/(\w+)\.py\)", r"](/scripts/\1.md)", source[0])


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", redirect_links)
    return {"parallel_read_safe": True}
