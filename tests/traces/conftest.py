import pytest


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Writes text or bytes to a file in a new folder, and returns its path."""

    def save(content, name="trace.txt"):
        path = tmp_path_factory.mktemp("trace") / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def listed():
    """A trace's contacts as sorted (id, id, start, end), on the file's clock."""

    def listed(trace):
        rows = zip(trace.first, trace.second, trace.start + trace.origin, trace.end + trace.origin, strict=True)
        return sorted((*sorted([trace.labels[a], trace.labels[b]]), round(s, 5), round(e, 5)) for a, b, s, e in rows)

    return listed
