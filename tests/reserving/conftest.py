import pytest

import glmact as ga


@pytest.fixture(scope="session")
def load():
    """Load a shipped triangle by name, or one of Schedule P by line and company."""
    loaded = {}

    def find(name, value="paid"):
        if (name, value) not in loaded:
            line, _, company = name.partition(" ")
            loaded[name, value] = (
                ga.datasets.load_triangle(
                    "schedule_p", line=line, company=int(company), value=value
                )
                if company
                else ga.datasets.load_triangle(name)
            )
        return loaded[name, value]

    return find


@pytest.fixture(scope="session")
def peer(reference):
    """The chainladder package's figures of one kind, by triangle."""
    stored = reference("chainladder")
    return lambda part: {
        key.partition("/")[2]: values for key, values in stored.items() if key.startswith(part)
    }
