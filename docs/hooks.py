"""MkDocs hooks that make the reference, the gallery and two more pages from the repository."""

import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torchphase as tp

ROOT = Path(__file__).parents[1]
PAGES = {"driver": "reconstruction", "resolution": "metrics", "transmission": "reconstruction"}
# What a user calls comes first on its page. The rest follows by name, functions before classes.
FIRST = (
    "reconstruct", "Result", "fit_matrix", "MatrixFit", "Propagation", "Ptychography",
    "FourierPtychography", "PointSpread", "CodedDiffraction", "OversampledFourier", "DenseOperator",
    "Detector", "ImagePrior", "load_problem", "load_spot", "save_result", "draw_result",
    "PhaseRetrievalModule",
)  # fmt: skip
# The methods of the base classes that users call. All their others are hooks for subclasses.
CALLED = {
    tp.Operator: {
        "forward", "adjoint", "measure", "for_samples", "batched_samples", "seen_pixels",
        "signal_pixel_size", "precision", "device",
    },
    tp.Solver: {"forward"},
    tp.Initializer: {"forward"},
    tp.Noise: {"forward"},
}  # fmt: skip
FOR_AUTHORS = (tp.Traits, tp.Refinable)
TITLES = {"initializers": "Initializers", "io": "torchphase.io", "training": "torchphase.training"}


def hooks_of(base: type) -> list[str]:
    """The methods of a base class that only a subclass needs."""
    members = (
        name for name, own in vars(base).items() if callable(own) or isinstance(own, property)
    )
    return [
        name for name in members if name[0] != "_" and name not in {*CALLED[base], "extra_repr"}
    ]


def entry(item: type) -> str:
    """The instruction that documents a name, without any hooks."""
    bases = [base for base in CALLED if inspect.isclass(item) and issubclass(item, base)]
    hidden = "|".join(name for base in bases for name in hooks_of(base))
    options = f'    options:\n      filters: ["!^_", "!^({hidden})$"]\n' * bool(hidden)
    return f"::: {item.__module__}.{item.__name__}\n{options}"


def hooks_page() -> str:
    """What the author of an operator or a solver may override."""
    parts = ["# Hooks for subclasses\n\nNone is needed to use the library.\n"]
    for base in CALLED:
        parts.append(f"## Of {base.__name__}\n")
        path = f"{base.__module__}.{base.__name__}"
        parts += [
            f"::: {path}.{name}\n    options:\n      heading_level: 3\n" for name in hooks_of(base)
        ]
    return "\n".join([*parts, *map(entry, FOR_AUTHORS)])


def rank(name: str) -> tuple[int, bool, str]:
    return FIRST.index(name) if name in FIRST else len(FIRST), name[0].isupper(), name.lower()


def reference() -> dict[str, str]:
    """A page for each layer, with its exported names and the base classes that they mention."""
    layers = defaultdict(list)
    for module in (tp, tp.io, tp.training):
        for name in sorted(module.__all__, key=rank):
            item = getattr(module, name)
            layer = item.__module__ if module is tp else module.__name__
            layers[PAGES.get(page := layer.split(".")[1], page)].append(item)
    exported = [item for items in layers.values() for item in items]
    for item in list(filter(inspect.isclass, exported)):
        for base in item.__mro__[1:]:
            if base not in exported and f"`{base.__name__}`" in (item.__doc__ or ""):
                layers[base.__module__.split(".")[1]].append(base)
                exported.append(base)
    return {
        f"reference/{layer}.md": "\n".join(
            [
                f"# {TITLES.get(layer, layer.capitalize())}\n",
                *(entry(item) for item in items if item not in FOR_AUTHORS),
            ]
        )
        for layer, items in layers.items()
    } | {"reference/hooks.md": hooks_page()}


def gallery() -> str:
    """Each example: what it does, the pictures that bear its name, and its code."""
    parts = ["# Gallery\n\nRun one as `python examples/NAME.py`. Pictures go to `results/`."]
    examples = sorted(ROOT.glob("examples/*.py"), key=lambda f: (f.stem[:5] != "first", f.stem))
    for file in examples:
        code = file.read_text(encoding="utf-8")
        tree = ast.parse(code)
        about = re.sub(r"python examples/.*\]", r"`\g<0>`", ast.get_docstring(tree) or "")
        parts += [f"## {file.stem}", about]
        for picture in sorted(ROOT.glob(f"docs/images/{file.stem}*.png")):
            parts.append(f"![The result of {file.name}](images/{picture.name})")
        body = "\n".join(code.splitlines()[tree.body[0].end_lineno :]).strip()
        parts.append(f'```python title="examples/{file.name}"\n{body}\n```')
    return "\n\n".join(parts)


def configs() -> str:
    """Every file under configs/, with a heading for each folder."""
    parts = ["# Configs"]
    folders = [ROOT / "configs", *sorted(p for p in ROOT.glob("configs/*") if p.is_dir())]
    for folder in folders:
        parts.append("## training" if folder is folders[0] else f"## {folder.name}")
        for file in sorted(folder.glob("*.yaml")):
            name, text = file.relative_to(ROOT).as_posix(), file.read_text(encoding="utf-8")
            parts += [f"### {file.stem}", f'```yaml title="{name}"\n{text}```']
    return "\n\n".join(parts)


def overview() -> str:
    """The README, as seen from docs/."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\]\((?!http|#)", "](../", text).replace("](../docs/", "](")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"overview.md": overview(), "gallery.md": gallery(), "configs.md": configs()}
    for path, content in (pages | reference()).items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links that leave docs/ at the pages that show those files."""

    def relink(match: re.Match[str]) -> str:
        page = {"examples": "gallery.md", "configs": "configs.md"}[match[1]]
        name = Path(match[2]).stem
        return f"]({page}#{name})" if name else f"]({page})"

    markdown = markdown.replace("](../README.md", "](overview.md")
    # The site holds no other source, so such a link becomes the file's path.
    markdown = re.sub(
        r"\[[^]]*\]\(\.\./((?:benchmarks|tests|torchphase)/[^)]*)\)", r"`\1`", markdown
    )
    return re.sub(r"\]\(\.\./(examples|configs)/?([^)]*)\)", relink, markdown)
