"""An MkDocs hook that adapts mkdocs-jupyter, which runs the scripts of `examples/`, to this site.

It sets up the Python session in which each example runs, makes links to the examples work both in
the repository and on the site, and puts each example's first figure beside its entry in the
gallery.
"""

import os
import re
from pathlib import Path

GALLERY = "gallery.md"
FIGURE = re.compile(r'<img [^>]*src="(data:image/png;base64,[^"]+)"')
# An entry of the gallery is a table row that starts with a link to the example.
ENTRY = re.compile(r'<td>(<a href="\.\./(examples/\w+)/">)')


def on_config(config, **_):
    os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    os.environ["PYTHONSTARTUP"] = str(Path(__file__).with_name("gallery_session.py"))


def on_page_markdown(markdown, **_):
    """In the repository `examples/` lies beside `docs/`, and on the site it lies within it."""
    return markdown.replace("](../examples/", "](examples/")


def on_page_context(context, page, **_):
    """MkDocs calls this after it has run every example, so their figures exist."""
    if page.file.src_uri != GALLERY:
        return
    content = {file.src_uri: file.page.content for file in context["pages"]}

    def with_thumbnail(entry):
        figure = FIGURE.search(content[f"{entry[2]}.py"])
        if figure is None:
            return entry[0]
        return f'<td width="40%">{entry[1]}<img src="{figure[1]}" alt=""><br>'

    page.content = ENTRY.sub(with_thumbnail, page.content)
