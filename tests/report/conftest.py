import pytest
from report import toy_study

from jaxval._errors import collect_warnings


@pytest.fixture
def case(monkeypatch, tmp_path):
    with collect_warnings():
        yield toy_study.install(monkeypatch, tmp_path)
