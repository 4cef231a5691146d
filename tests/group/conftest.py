import pytest

from tests.group.study import Study


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    return Study(tmp_path)


@pytest.fixture
def group(aslflow, study):
    """Run the group level on the study."""
    return lambda *options, status=0: aslflow(study.bids, *options, level="group", status=status)
