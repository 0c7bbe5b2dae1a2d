"""Long documents, which HTML shows with a table of contents."""

from glmact.report.document import Document


class PagedDocument(Document):
    """A document whose first section is its summary, and whose others each start a page."""


def paged(document: Document) -> PagedDocument:
    """Return a document as a `PagedDocument`."""
    return PagedDocument(**vars(document))
