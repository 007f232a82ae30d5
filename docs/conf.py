"""Sphinx's settings for `make docs`.

The pages are plain Markdown. What only the site needs is added to them here, as they are read.
"""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import basix_quad_elements as bqe

project = "basix-quad-elements"
release = bqe.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def with_contents(page: str) -> str:
    """Add a part of the sidebar for each section of the index, with the pages in its table."""
    for section in page.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.md\)", section, re.M))
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return page


def with_docstrings(page: str) -> str:
    """Follow each section of the API's page with the docstrings of the names in its table."""
    public = {name: getattr(bqe, name) for name in bqe.__all__}
    # The classes of results have no public path, so they are found by what returns them.
    calls = [*public.values(), bqe.LinearProblem.reactions]
    returned = [inspect.signature(call).return_annotation for call in calls]
    results = {kind.__name__: kind for kind in returned if inspect.isclass(kind)}
    row = re.compile(r"^\| `(\w+)(\(.*?\))?`", re.M)

    def path(name: str) -> str:
        return f"{bqe.__name__ if name in public else results[name].__module__}.{name}"

    def directive(name: str) -> str:
        if name not in public:
            # The others list their attributes in their docstrings, and their methods are internal.
            members = "   :members:\n" if name == "Reactions" else ""
            return f".. autoclass:: {path(name)}()\n{members}"
        if inspect.isclass(public[name]):
            return f".. autoclass:: {path(name)}\n   :members:\n   :inherited-members:\n"
        return f".. autofunction:: {path(name)}\n"

    sections = []
    for section in page.split("\n## "):
        directives = "\n".join(directive(name) for name, _ in row.findall(section))
        linked = row.sub(lambda found: f"| {{py:obj}}`~{path(found[1])}`", section)
        sections.append(f"{linked}\n```{{eval-rst}}\n{directives}```\n" if directives else section)
    return "\n## ".join(sections)


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    """Add Sphinx's directives to the two pages that need some."""
    if addition := {"index": with_contents, "api": with_docstrings}.get(name):
        source[0] = addition(source[0])


def escape(
    app: Sphinx, kind: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    """Let docstrings, which are written for `help`, say |x| and `Constant`s without backslashes."""

    def escaped(found: re.Match[str]) -> str:
        return r"\|" if found[0] == "|" else found[1] + (r"\ s" if found[2] else "")

    if kind == "property" and lines:
        lines[0] = f": {lines[0]}"  # Napoleon takes what comes before the first colon for a type.
    in_example = False
    for i, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line))
        if not in_example:
            lines[i] = re.sub(r"(`+[^`]+`+)(s\b)?|\|", escaped, line)


def typeset(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if "\\" in mathml:
        raise ValueError(f"{node.source}: unknown LaTeX command in {node.astext()}")
    translator.body.append(mathml if display == "inline" else f"<p>{mathml}</p>")
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Install the above."""
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", escape, priority=100)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
