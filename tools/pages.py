"""Generated tables in the docs."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence], number: Callable[[float], str]) -> str:
    def shown(value: object) -> str:
        return "" if value is None else number(value) if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(shown, line))} |" for line in lines)


def rewrite(page: str, parts: Mapping[str, str]) -> None:
    """Put each part between the page's `<!-- name -->` and `<!-- /name -->`."""
    text = (DOCS / page).read_text()
    for name, part in parts.items():
        found = re.search(rf"<!-- {name} -->\n(.*?)<!-- /{name} -->", text, re.DOTALL)
        if not found:
            raise LookupError(f"{page} has no place for {name}")
        text = f"{text[: found.start(1)]}{part}\n{text[found.end(1) :]}"
    (DOCS / page).write_text(text)
