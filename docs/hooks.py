"""Lets the pages read the same in a repository browser and in the built manual."""


def on_page_markdown(markdown: str, **_: object) -> str:
    """GitHub needs a bar escaped in a table's code; Python-Markdown would show the backslash."""
    return markdown.replace(r"\|", "|")
